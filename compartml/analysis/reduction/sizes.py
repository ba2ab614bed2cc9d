"""Whether the total of each population is conserved, rests at its steady value, or varies."""

import math
from dataclasses import dataclass

import sympy

from compartml.analysis.reduction.editing import Names, starting_total
from compartml.analysis.wellposedness.findings import Total
from compartml.language.definition import Definition
from compartml.support.errors import AnalysisError
from compartml.symbolic import rational
from compartml.symbolic.model import symbolic_model
from compartml.symbolic.printing import formula_text
from compartml.symbolic.tidying import value_at


@dataclass(frozen=True)
class Size:
    """A population's total. With `steady` it starts at that value and stays; with `growth` it varies."""

    symbol: sympy.Symbol
    total: Total
    steady: sympy.Expr | None = None
    growth: str | None = None

    def summary(self, fraction: str, is_kept: bool) -> str:
        """`fraction` is the new name of the first member."""
        total, first = self.symbol.name, self.total.members[0]
        shares = f"`{self.total.name}` is in fractions: `{fraction} = {first} / {total}`, and so on."
        if self.growth:
            fate = "is a compartment" if is_kept else "is left out, as nothing depends on it"
            return f"{shares} Its total `{total}` varies, and {fate}."
        if self.steady is None:
            return f"{shares} Its total `{total}` is constant."
        return f"{shares} Its total starts and stays at `{total} = {formula_text(self.steady)}`."


def size_of(definition: Definition, total: Total, names: Names) -> Size:
    model = symbolic_model(definition)
    symbol = sympy.Symbol(names.fresh(f"N_{total.name}"))
    if total.equation is None:
        raise AnalysisError(f"The equation for the total of `{total.name}` is too large to work with.")
    if total.trend == "constant" and not total.at_values:
        return Size(symbol, total)
    if total.bound is not None:
        steady = model.convert(total.bound)
        first, *others = (model.states[name] for name in total.members)
        rate = model.convert(total.equation).xreplace({first: steady - sympy.Add(*others)})
        if rational.is_zero(rate) and rests_at(definition, total, steady):
            return Size(symbol, total, steady)
    return Size(symbol, total, growth=names.fresh(f"growth_{total.name}"))


def is_fixed(model: Definition, formula: sympy.Expr) -> bool:
    fixed = model.constants.keys() - model.assigned_parameters
    return all(symbol.name in fixed for symbol in formula.free_symbols)


def rests_at(model: Definition, total: Total, steady: sympy.Expr) -> bool:
    """Whether the total starts at this value, or at none that is known."""
    values = symbolic_model(model).values
    start, size = (part.xreplace(values) for part in (starting_total(model, total.members), steady))
    if not is_fixed(model, steady):
        return False
    if start.free_symbols or size.free_symbols:
        return start == 0 or rational.is_zero(start - size)
    return math.isclose(value_at(start, {}), value_at(size, {}), rel_tol=1e-9)
