"""The words and formulas on a flow diagram, and their sizes."""

from functools import lru_cache

from matplotlib.cbook import is_math_text
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from compartml.language.definition import Definition
from compartml.language.expression import Ref
from compartml.publishing.diagram.graph import Graph, Rate
from compartml.publishing.notation import with_totals_as_symbols
from compartml.render.plots import math_label, plain
from compartml.render.typeset import tex

BOX_TYPE, RATE_TYPE, SMALL_TYPE = 14.0, 12.0, 9.5
_WIDEST_LABEL, _LONGEST_IN_KEY = 104.0, 700.0


@lru_cache(maxsize=1024)
def measure(text: str, size: float) -> complex:
    """Width and height in points, in the plot style."""
    lines = [
        text_to_path.get_text_width_height_descent(line, FontProperties(size=size), is_math_text(line))
        for line in text.split("\n")
    ]
    return complex(max(line[0] for line in lines), sum(max(line[1], size) + 2 for line in lines) - 2)


def arrow_labels(graph: Graph, definition: Definition) -> tuple[list[str], list[str]]:
    """A label for each arrow, and the equations that explain the symbols which stand for long ones."""
    taken = {name.rstrip("0123456789").rstrip("_") for name in (*definition.parameters, *definition.formulas)}
    letter = next((letter for letter in "rkqcwz" if letter not in taken), "rate")
    symbols: dict[str, str] = {}

    def short(rate: Rate) -> str:
        text = math_label(with_totals_as_symbols(definition, rate.value)).replace(r"\frac", r"\dfrac")
        if measure(text, RATE_TYPE).real > _WIDEST_LABEL:
            text = symbols.setdefault(text, math_label(Ref(f"{letter}_{len(symbols) + 1}")))
        strata = r" \to ".join(",".join(map(tex, place)) for place in rate.strata)
        return rf"{text}  $[{strata}]$" if strata else text

    labels = [
        plain(arrow.event) if arrow.event else _stacked([*map(short, arrow.rates)]) for arrow in graph.arrows
    ]
    return labels, [f"{symbol} = {_or_pointer(text)}" for text, symbol in symbols.items()]


def _stacked(lines: list[str]) -> str:
    return "\n".join(lines if len(lines) <= 3 else [*lines[:2], f"and {len(lines) - 2} more"])


def _or_pointer(text: str) -> str:
    return text if measure(text, RATE_TYPE).real <= _LONGEST_IN_KEY else "(see the equations)"
