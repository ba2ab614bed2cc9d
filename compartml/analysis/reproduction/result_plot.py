"""The reproduction numbers side by side; or, where they are periodic, through the period."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from compartml.analysis.reproduction.case import R0, known_case
from compartml.analysis.reproduction.periodic import Periodic
from compartml.analysis.reproduction.result_view import numbers
from compartml.render import plots

if TYPE_CHECKING:
    from compartml.analysis.reproduction.inquiry import Inquiry
    from compartml.analysis.reproduction.result import Reproduction


def plot(result: Reproduction, inquiry: Inquiry) -> Figure:
    case = known_case(inquiry.definition)
    if isinstance(case, Periodic):
        return _through_the_period(case)
    values = {row.name: row.value for row in numbers(result, inquiry) if row.value is not None}
    with plots.new_figure(size=(6.4, 1.1 + 0.38 * len(values))) as (figure, axes):
        plots.bar_chart(axes, values)
        for bar in axes.patches:
            bar.set_color(plots.RED if bar.get_width() > 1 else plots.BLUE)
        axes.axvline(1, color=plots.GREY, linestyle="--", linewidth=1, zorder=0)
        axes.set_xlim(left=0)
        axes.set_xlabel("Reproduction number")
    return figure


def _through_the_period(case: Periodic) -> Figure:
    mesh, generation = case.along(R0, 128)
    with plots.new_figure() as (figure, axes):
        axes.plot(mesh.times.ravel(), np.ravel(generation.radius), label="At that instant")
        axes.axhline(case.number(), color=plots.RED, label="Periodic " + plots.label("R0"))
        if (averaged := case.averaged()) is not None:
            axes.axhline(averaged, color=plots.GREEN, linestyle="-.", label="Time-averaged")
        axes.axhline(1, color=plots.GREY, linestyle="--", linewidth=1)
        axes.set(xlabel=plots.time_label(case.definition.time_unit), ylabel="Reproduction number")
        axes.set(xlim=(0, case.period), ylim=(0, None))
        plots.legend(figure)
    return figure
