"""The bifurcation diagram, in words and tables."""

from __future__ import annotations

from collections.abc import Iterator

from compartml.analysis.bifurcation.result import STABILITY, Bifurcation, SpecialPoint
from compartml.render.document import (
    Block,
    Caveat,
    Document,
    Equations,
    Heading,
    Line,
    Math,
    Name,
    Paragraph,
    Table,
)
from compartml.render.numbers import format_number, rounded


def bifurcation_document(result: Bifurcation) -> Document:
    low, high = map(format_number, result.range)
    count = len(result.points)
    found = {0: "there is no special point.", 1: "there is one special point."}.get(
        count, f"there are {count} special points."
    )
    blocks: list[Block] = [Paragraph(("For ", Name(result.parameter), f" from {low} to {high}, {found}"))]
    if result.points:
        header: list[Line] = [
            "point",
            Name(result.parameter),
            Name("R0"),
            "on branch",
            *map(Name, result._telling),
        ]
        rows = [
            [
                _title(point),
                point.value,
                point.R0,
                point.branch,
                *(_summed(point, name) for name in result._telling),
            ]
            for point in result.points
        ]
        blocks.append(Table(header, rows))
    blocks += [
        Table(("branch", "from", "to", "stability"), list(_stretches(result))),
        Paragraph(result._method),
    ]
    for point in result.points:
        if point.kind in ("transcritical", "hopf"):
            blocks.append(
                Heading(
                    f"{point.kind.capitalize()} point at {result.parameter} = {format_number(point.value)}", 2
                )
            )
            blocks += _hopf(result, point) if point.kind == "hopf" else _transcritical(result, point)
    return [*blocks, *map(Caveat, result.caveats)]


def _title(point: SpecialPoint) -> str:
    kind = {"hopf": "Hopf", "branch": "branch point"}.get(point.kind, point.kind)
    return ", ".join(filter(None, (kind, point.direction, point.criticality)))


def _summed(point: SpecialPoint, name: str) -> float:
    return sum(value for element, value in point.state.items() if element.partition("[")[0] == name)


def _stretches(result: Bifurcation) -> Iterator[list[Line]]:
    for branch in result.branches:
        for place, (part, stable) in enumerate(branch.stretches()):
            values = branch.values[part]
            yield [None if place else branch.name, values[0], values[-1], STABILITY[stable]]


def _transcritical(result: Bifurcation, point: SpecialPoint) -> Iterator[Block]:
    who = "The infection" if point.invader == "infection" else f"`{point.invader}`"
    side = "above" if (point.b or 0) > 0 else "below"
    meaning = {
        "forward": "As a < 0, the bifurcation is forward: the new branch starts on that side.",
        "backward": "As a > 0, the bifurcation is backward: the new branch starts on the other side, unstable.",
    }.get(point.direction or "", "")
    yield Paragraph(
        f"{who} can invade `{point.branch}` {side} this value. The coefficients of Castillo-Chavez and Song are"
    )
    yield Equations([("a", point.a), ("b", point.b)])
    backward = point._backward
    if backward is None:
        yield from [Paragraph(meaning)] if meaning else ()
    elif not backward.condition.free_symbols:
        yield Paragraph(f"{meaning} It is {point.direction} for all values of the parameters.")
    else:
        yield Paragraph(f"{meaning} In general it is backward exactly if, at the threshold,")
        yield Equations([(Math(backward.condition),)])
        if backward.abbreviations:
            yield Paragraph("where")
            yield Equations([(Math(name), Math(rate)) for name, rate in backward.abbreviations.items()])


def _hopf(result: Bifurcation, point: SpecialPoint) -> Iterator[Block]:
    unit = result._definition.time_unit
    period = format_number(point.period or 0) + (f" {unit}s" if unit else "")
    meaning = {
        "supercritical": "It is negative, so small cycles grow on the side where this pair of eigenvalues is unstable.",
        "subcritical": "It is positive, so the small cycles are unstable, and solutions may jump far at this point.",
    }.get(point.criticality or "", "So it does not tell whether they attract.")
    coefficient = rounded(point.lyapunov or 0.0, 4)
    yield Paragraph(
        (
            f"Cycles are born here with a period of {period}. The first Lyapunov coefficient is ",
            coefficient,
            f". {meaning}",
        )
    )
