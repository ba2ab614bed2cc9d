"""A comparison of strategies as a table and as the cost-effectiveness plane."""

from __future__ import annotations

from typing import TYPE_CHECKING

from compartml.render.document import Block, Caveat, Line, Name, Paragraph, Table
from compartml.render.numbers import rounded
from compartml.studies.control.strategies import EFFICIENT, FAILED, Strategies, Strategy

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def describe(comparison: Strategies) -> list[Block]:
    headings = ["Strategy", "Objective", "Averted", "Cost", "ACER", "ICER", "Status"]
    return [
        Table(headings, [_row(strategy) for strategy in comparison.strategies]),
        Paragraph(
            f"Infections are {comparison.counted}, and cost is {comparison.costed}. Both ratios are costs "
            "per infection averted: ACER over no control, ICER over the efficient strategy above."
        ),
        *map(Caveat, comparison.caveats),
    ]


def _row(strategy: Strategy) -> list[Line]:
    name = tuple(part for control in strategy.controls for part in (" + ", Name(control)))[1:]
    numbers = (strategy.averted, strategy.cost, strategy.acer, strategy.icer)
    shown = [None if value is None else rounded(value, 4) for value in numbers]
    return [name or strategy.name, strategy.objective, *shown, strategy.status]


def draw(comparison: Strategies) -> Figure:
    from compartml.render.plots import BLUE, GREY, label, new_figure

    solved = [each for each in comparison.strategies if each.status != FAILED]
    with new_figure() as (figure, axes):
        for efficient, style, color, text in (
            (True, "o-", BLUE, "Efficient"),
            (False, "x", GREY, "Dominated"),
        ):
            if group := [each for each in solved if (each.status == EFFICIENT) == efficient]:
                axes.plot(
                    [each.averted for each in group],
                    [each.cost for each in group],
                    style,
                    color=color,
                    label=text,
                )
        for each in solved:
            name = " + ".join(map(label, each.controls)) or "none"
            axes.annotate(
                name, (each.averted, each.cost), xytext=(0, 7), textcoords="offset points", ha="center"
            )
        axes.margins(0.1)
        axes.set(xlabel="Infections averted", ylabel="Cost")
        axes.legend(loc="best")
    return figure
