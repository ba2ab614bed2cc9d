"""An optimal schedule in words and in a figure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from compartml.language.expression import Ref
from compartml.render.document import Block, Caveat, Heading, Line, Name, Paragraph, Table
from compartml.render.numbers import format_number, rounded
from compartml.studies.control.optimum import Optimum
from compartml.studies.control.problem import Control
from compartml.support.errors import AnalysisError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PHASES = 6
_MOST_PANELS = 12
_NEAR, _BRIEF = 1e-3, 5e-3


def describe(optimum: Optimum) -> list[Block]:
    without = optimum.objective_without_control
    beside = "" if without is None else f", against {format_number(without)} without control"
    if optimum.baseline and not all(state.is_met for state in optimum.baseline.constraints):
        beside += ", which does not meet the constraints"
    rows = [_control_row(control, optimum) for control in optimum.problem.controls]
    blocks: list[Block] = [
        Paragraph(f"Objective: {format_number(optimum.objective)}{beside}."),
        Table(["Control", "Range", "Mean", "Schedule"], rows),
    ]
    if optimum.constraints:
        constraints: list[list[Line]] = [
            [
                f"`{s.constraint.text}`",
                s.constraint.kind,
                rounded(s.value, 6),
                s.binds,
                s.price and rounded(s.price, 4),
            ]
            for s in optimum.constraints
        ]
        blocks.append(
            Table(["Constraint", "Kind", "Reached", "Binds", "Objective per unit of bound"], constraints)
        )
    blocks.append(
        Paragraph("The objective is that of this schedule, simulated afresh. It is a local optimum.")
    )
    return [*blocks, *map(Caveat, optimum.caveats)]


def describe_with_conditions(optimum: Optimum) -> list[Block]:
    try:
        conditions = optimum.conditions().document()
    except AnalysisError as error:
        conditions = [Caveat(str(error))]
    return [*describe(optimum), Heading("Optimality conditions"), *conditions]


def _control_row(control: Control, optimum: Optimum) -> list[Line]:
    values, times = optimum.controls[control.name], optimum.times
    mean = float(np.trapezoid(values, times)) / optimum.problem.until
    return [
        Name(control.name),
        f"{control.low:g} to {control.high:g}",
        rounded(mean, 4),
        _phases(control, times, values),
    ]


def _phases(control: Control, times: np.ndarray, values: np.ndarray) -> str:
    """Such as "0 until 14.3, 0.5 until 34.3, then 0". A quick change between bounds is no phase."""
    near = _NEAR * (np.ptp(values) or 1.0)
    sides = np.where(values <= control.low + near, -1, np.where(values >= control.high - near, 1, 0))
    firsts = np.flatnonzero(np.diff(sides, prepend=2))
    edges = np.array([times[0], *(times[firsts[1:]] + times[firsts[1:] - 1]) / 2, times[-1]])
    phases: list[tuple[str, float]] = []
    for first, part, begin, end in zip(firsts, np.split(values, firsts[1:]), edges, edges[1:], strict=False):
        if end - begin < _BRIEF * times[-1] and not sides[first]:
            continue
        inside = f"varies, up to {part.max():.3g}," if np.ptp(part) > near else f"{part[0]:.3g}"
        words = {-1: f"{control.low:g}", 0: inside, 1: f"{control.high:g}"}[int(sides[first])]
        phases = [*(phases[:-1] if phases and phases[-1][0] == words else phases), (words, end)]
    if not 0 < len(phases) <= _MOST_PHASES or (len(phases) == 1 and np.ptp(values) > near):
        return f"varies between {values.min():.3g} and {values.max():.3g}"
    earlier = [f"{words} until t = {end:.4g}" for words, end in phases[:-1]]
    last = phases[-1][0].rstrip(",")
    return "; ".join([*earlier, f"then {last}"]) if earlier else f"{phases[0][0]} throughout"


def draw(optimum: Optimum) -> Figure:
    from compartml.render.plots import BLUE, GREEN, GREY, label, panels, time_label

    problem, run = optimum.problem, optimum.run
    definition = problem.definition
    groups = [
        name for name in definition.parameters if set(definition.element_names(name)) & set(optimum.controls)
    ]
    shown = list(definition.compartments)
    if len(groups) + len(shown) > _MOST_PANELS:
        shown = sorted(shown, key=lambda name: name not in definition.infected)[
            : max(3, _MOST_PANELS - len(groups))
        ]
    with panels(len(groups) + len(shown), sharex=True) as (figure, axes):
        for panel, name in zip(axes, groups, strict=False):
            elements = [element for element in definition.element_names(name) if element in optimum.controls]
            for element in elements:
                color = GREEN if len(elements) == 1 else None
                panel.plot(optimum.times, optimum.controls[element], color=color, label=label(element))
            if 1 < len(elements) <= _MOST_PHASES:
                panel.legend(fontsize=8)
            panel.set_title(f"Control {label(name)}")
        for panel, name in zip(axes[len(groups) :], shown, strict=True):
            columns = [definition.state_names.index(element) for element in definition.element_names(name)]
            if optimum.baseline:
                panel.plot(
                    run.times,
                    optimum.baseline.values[:, columns].sum(axis=1),
                    "--",
                    color=GREY,
                    label="No control",
                )
            panel.plot(run.times, run.values[:, columns].sum(axis=1), color=BLUE, label="Optimal control")
            for k, constraint in enumerate(problem.constraints):
                if constraint.kind == "limit" and constraint.left == Ref(name):
                    panel.plot(run.times, run.bounds[:, k], ":", color="black", linewidth=0.9)
            panel.set_title(label(name))
        figure.legend(*axes[-1].get_legend_handles_labels(), loc="outside upper center", ncols=2)
        figure.supxlabel(time_label(definition.time_unit), fontsize=12)
    return figure
