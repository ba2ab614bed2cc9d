"""A fit in words and in a figure."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from compartml.render.document import Block, Bullets, Caveat, Line, Name, Paragraph, Table
from compartml.render.numbers import format_number
from compartml.studies.fitting.fit import Estimate, Fit
from compartml.studies.fitting.noise import DISPERSIONS
from compartml.support.tables.cells import quoted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVE_POINTS = 400
_MOST_SERIES_DRAWN = 12
_MOST_NOTES = 12
_POISSON = " (no more scatter than Poisson)"


def describe(fit: Fit) -> list[Block]:
    estimates = [*fit.parameters, *filter(None, [fit.reproduction])]
    rows: list[list[Line]] = [
        [Name(each.name), each.value, _interval(each), _remark(each)] for each in estimates
    ]
    noise = "".join(
        f" {name} = {value:.4g}{_POISSON * (value == DISPERSIONS[1])}." for name, value in fit.noise.items()
    )
    notes = list(fit.notes[:_MOST_NOTES])
    if len(fit.notes) > _MOST_NOTES:
        notes.append(f"--json lists {len(fit.notes) - _MOST_NOTES} more notes.")
    return [
        Paragraph(_summary(fit)),
        Table(["Parameter", "Estimate", f"{100 * fit.confidence:g}% interval", ""], rows),
        Paragraph(
            f"Log-likelihood {format_number(fit.log_likelihood)}, AIC {format_number(fit.aic)}.{noise} "
            f"{fit.agreeing} of {fit.starts} starts reached this fit."
        ),
        Bullets(notes),
        *map(Caveat, fit.caveats),
    ]


def remarks(fit: Fit) -> list[str]:
    """The comments at the top of a saved fit."""
    intervals = [
        f"{each.name}: {100 * fit.confidence:g}% interval {_interval(each)}"
        for each in fit.parameters
        if each.interval
    ]
    return [_summary(fit), fit.notes[0], *intervals, *fit.caveats]


def _summary(fit: Fit) -> str:
    observations = fit.likelihood.observations
    pairs = ", ".join(f"`{series.expression}` to {quoted(series.column)}" for series in observations.series)
    source = Path(observations.source).name
    return f"Fitted {pairs} by {fit.likelihood.noises[0].title}, on {observations.size} values from {source}."


def _interval(estimate: Estimate) -> str:
    if estimate.interval is None:
        return ""
    low, high = estimate.interval
    narrowness = abs(estimate.value) / (high - low) if high > low else 0.0
    digits = min(7, max(4, 2 + math.ceil(math.log10(narrowness)))) if narrowness else 4
    if math.isinf(low) or math.isinf(high):
        return (
            "any"
            if low == -high
            else f"{low:.{digits}g} or more"
            if math.isinf(high)
            else f"{high:.{digits}g} or less"
        )
    return f"{low:.{digits}g} to {high:.{digits}g}"


def _remark(estimate: Estimate) -> str:
    return {"estimated": "", "fixed": "does not depend on the estimates"}.get(
        estimate.status, estimate.status
    )


def draw(fit: Fit) -> Figure:
    from compartml.render.plots import BLUE, GREY, INK, new_figure, plain, time_label

    likelihood = fit.likelihood
    shown = likelihood.observations.series[:_MOST_SERIES_DRAWN]
    columns = min(len(shown), 3)
    rows = math.ceil(len(shown) / columns)
    times = np.linspace(0, max(series.times[-1] for series in shown), _CURVE_POINTS)
    curves = likelihood.predictor.curves(np.array(list(fit.estimates.values())), times)
    size = (max(6.4, 3.8 * columns), 4.6 * rows)
    with new_figure(2 * rows, columns, size, squeeze=False, sharex=True, height_ratios=[2.6, 1] * rows) as (
        figure,
        grid,
    ):
        for k in range(len(shown), rows * columns):
            for axes in grid[-2:, k % columns]:
                axes.remove()
        for k, (series, part) in enumerate(zip(shown, likelihood.parts, strict=False)):
            upper, lower = grid[2 * (k // columns) :, k % columns][:2]
            curve = (series.times, fit.point.means[part]) if series.counts else (times, curves[:, k])
            upper.plot(series.times, series.values, "o", color=INK, markersize=3.5, label="Data")
            upper.plot(*curve, color=BLUE, label="Fit")
            upper.set_ylabel(plain(series.column))
            lower.axhline(0, color=GREY, linewidth=0.8)
            lower.plot(series.times, -fit.point.residuals[part], "o", color=INK, markersize=3)
            lower.set_ylabel("Residual (SD)")
        grid[0, 0].legend(loc="best")
        origin = likelihood.observations.origin
        figure.supxlabel(
            time_label(likelihood.definition.time_unit) + (f" from {origin}" if origin != "0" else ""),
            fontsize=12,
        )
    return figure
