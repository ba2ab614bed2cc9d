"""Where print differs from a model file: the size of the population `human` is the symbol `N_human`."""

from dataclasses import replace

from compartml.language.algebra import rewrite
from compartml.language.definition import Definition, written_name
from compartml.language.expression import Expr, Ref


def total_symbols(definition: Definition) -> dict[str, str]:
    """For the populations whose names are words, unless the symbol is taken."""
    taken = {*definition.compartments, *definition.parameters, *definition.formulas, *definition.outputs}
    words = [name for name in definition.populations if len(name.partition("_")[0]) > 2]
    return {name: f"N_{name}" for name in words if f"N_{name}" not in taken}


def with_totals_as_symbols(definition: Definition, expr: Expr) -> Expr:
    symbols = total_symbols(definition)

    def change(node: Expr) -> Expr | None:
        if isinstance(node, Ref) and written_name(node.name) in symbols:
            return replace(node, name=symbols[written_name(node.name)])
        return None

    return rewrite(expr, change)
