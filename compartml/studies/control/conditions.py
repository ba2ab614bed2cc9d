"""Pontryagin's necessary conditions, in the form that papers print them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import sympy

from compartml.render.document import Block, Caveat, Equations, Math, Name, Paragraph
from compartml.render.formulas import formula_text
from compartml.render.result import Result


@dataclass(frozen=True)
class Characterisation:
    """`slope` is that of the Hamiltonian by the control. `formula` is None where it cannot be solved for."""

    kind: str  # "interior", "bang-bang" or "implicit"
    slope: sympy.Expr
    formula: sympy.Expr | None


@dataclass(frozen=True, eq=False)
class OptimalityConditions(Result):
    """`adjoints` and `transversality` give each adjoint variable's derivative and its value at the end."""

    hamiltonian: sympy.Expr
    adjoints: dict[str, sympy.Expr]
    transversality: dict[str, sympy.Expr]
    controls: dict[str, Characterisation]
    multipliers: dict[str, str]
    totals: dict[str, sympy.Expr]
    caveats: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        def texts(formulas: dict[str, sympy.Expr]) -> dict[str, str]:
            return {name: formula_text(formula) for name, formula in formulas.items()}

        return {
            "hamiltonian": formula_text(self.hamiltonian),
            "adjoints": texts(self.adjoints),
            "transversality": texts(self.transversality),
            "controls": {
                name: {
                    "kind": each.kind,
                    "slope": formula_text(each.slope),
                    "formula": None if each.formula is None else formula_text(each.formula),
                }
                for name, each in self.controls.items()
            },
            "multipliers": self.multipliers,
            "totals": texts(self.totals),
            "caveats": list(self.caveats),
        }

    def columns(self) -> dict[str, list[str]]:
        facts = self.to_dict()
        rows = {"H": facts["hamiltonian"], **{f"{name}'": text for name, text in facts["adjoints"].items()}}
        rows |= {f"{name}(T)": text for name, text in facts["transversality"].items()}
        rows |= {f"dH/d{name}": each["slope"] for name, each in facts["controls"].items()}
        rows |= {f"{name}*": each["formula"] for name, each in facts["controls"].items() if each["formula"]}
        return {"name": list(rows), "formula": list(rows.values())}

    def document(self) -> list[Block]:
        blocks: list[Block] = [
            Paragraph("The Hamiltonian is"),
            Equations([(Name("H"), Math(self.hamiltonian))]),
        ]
        if self.totals:
            blocks += [
                Paragraph("where"),
                Equations([(Name(n), Math(total)) for n, total in self.totals.items()]),
            ]
        blocks += [Paragraph((Name(name), f" is {meaning}.")) for name, meaning in self.multipliers.items()]
        blocks += [
            Paragraph("The adjoint equations are"),
            Equations([(Name(f"{name}'"), Math(rate)) for name, rate in self.adjoints.items()]),
        ]
        if any(value != 0 for value in self.transversality.values()):
            ends = [(Name(name), Math(value)) for name, value in self.transversality.items()]
            blocks += [Paragraph("and at the final time"), Equations(ends)]
        else:
            blocks.append(Paragraph("and every adjoint is 0 at the final time."))
        for name, control in self.controls.items():
            blocks += _describe_control(name, control)
        return [*blocks, *map(Caveat, self.caveats)]


def _describe_control(name: str, control: Characterisation) -> list[Block]:
    if control.kind == "interior":
        words = ("The Hamiltonian is least over ", Name(name), " at")
        return [Paragraph(words), Equations([(Name(f"{name}*"), Math(control.formula))])]
    if control.kind == "bang-bang":
        sentence = (
            " is at its lower bound where this switching function is positive, at its upper bound where it "
            "is negative, and singular where it stays 0:"
        )
        return [Paragraph((Name(name), sentence)), Equations([(Math(control.slope),)])]
    words = ("The Hamiltonian is least over ", Name(name), " at a bound or where")
    return [Paragraph(words), Equations([(Math(control.slope), 0.0)])]
