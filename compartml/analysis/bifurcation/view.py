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

_KINDS = {"hopf": "Hopf", "branch": "branch point"}
_DIRECTIONS = {
    "forward": "The first is negative, so the bifurcation is forward: the new branch starts on that side.",
    "backward": "The first is positive, so the bifurcation is backward: the new branch starts on the other "
    "side, and is unstable.",
}
_CYCLES = {
    "supercritical": "As it is negative, small cycles grow on the side where the pair is unstable.",
    "subcritical": "As it is positive, the small cycles are unstable, and solutions may jump far here.",
    None: "So it does not tell whether they attract.",
}


def bifurcation_document(result: Bifurcation) -> Document:
    (low, high), count = map(format_number, result.range), len(result.points)
    found = f"are {count} special points" if count > 1 else f"is {'one' if count else 'no'} special point"
    blocks: list[Block] = [
        Paragraph(("For ", Name(result.parameter), f" from {low} to {high}, there {found}."))
    ]
    if result.points:
        header: list[Line] = ["Point", Name(result.parameter), Name("R0"), "On branch"]
        blocks.append(Table([*header, *map(Name, result._telling)], [_row(result, p) for p in result.points]))
    blocks.append(Table(("Branch", "From", "To", "Stability"), list(_stretches(result))))
    blocks.append(Paragraph(result._method))
    for point in (point for point in result.points if point.kind in ("transcritical", "hopf")):
        blocks.append(
            Heading((f"{point.kind.capitalize()} point at ", Name(result.parameter), " = ", point.value), 2)
        )
        blocks += _hopf(result, point) if point.kind == "hopf" else _transcritical(result, point)
    return [*blocks, *map(Caveat, result.caveats)]


def _row(result: Bifurcation, point: SpecialPoint) -> list[Line]:
    title = ", ".join(filter(None, (_KINDS.get(point.kind, point.kind), point.direction, point.criticality)))
    if point.invader not in (None, "infection"):
        title += f" ({point.invader})"
    sums = (
        sum(x for key, x in point.state.items() if key.partition("[")[0] == name) for name in result._telling
    )
    return [title, point.value, point.R0, point.branch, *sums]


def _stretches(result: Bifurcation) -> Iterator[list[Line]]:
    for branch in result.branches:
        for place, (part, stable) in enumerate(branch.stretches()):
            values = branch.values[part]
            yield [None if place else branch.name, values[0], values[-1], STABILITY[stable]]


def _transcritical(result: Bifurcation, point: SpecialPoint) -> Iterator[Block]:
    who = "the infection" if point.invader == "infection" else point.invader
    yield Paragraph(
        f"{'Above' if (point.b or 0) > 0 else 'Below'} this value, {who} can invade "
        f'the "{point.branch}" state. '
        "The two coefficients of Castillo-Chavez and Song are"
    )
    model = result._definition
    mark = "" if {"a", "b"}.isdisjoint([*model.defined, *model.compartments]) else "_CCS"
    yield Equations([(Name(f"a{mark}"), point.a), (Name(f"b{mark}"), point.b)])
    if point.direction is None:
        return
    meaning, backward = _DIRECTIONS[point.direction], point._backward
    if backward is None:
        yield Paragraph(meaning)
    elif not backward.condition.free_symbols:
        yield Paragraph(f"{meaning} It is {point.direction} for all values of the parameters.")
    else:
        verb = "is" if point.direction == "backward" else "would be"
        yield Paragraph(f"{meaning} It {verb} backward exactly if the parameters, at the threshold, satisfy")
        yield Equations([(Math(backward.condition),)])
        if backward.abbreviations:
            yield Paragraph("where")
            yield Equations([(Math(name), Math(rate)) for name, rate in backward.abbreviations.items()])


def _hopf(result: Bifurcation, point: SpecialPoint) -> Iterator[Block]:
    unit = result._definition.time_unit
    period = format_number(point.period or 0) + (f" {unit}s" if unit else "")
    opening = (
        f"A complex pair of eigenvalues crosses the axis, and cycles are born with a period of {period}."
    )
    coefficient = rounded(point.lyapunov or 0.0, 4)
    yield Paragraph(
        (f"{opening} The first Lyapunov coefficient is ", coefficient, f". {_CYCLES[point.criticality]}")
    )
