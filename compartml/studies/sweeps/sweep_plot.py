"""Pictures of a sweep's measures."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from compartml.render.plots import BLUE, INK, label, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from compartml.studies.sweeps.sweep import Sweep

_MOST_DOTS = 3000
_MOST_MARKERS = 30
_BINS = 50
_THRESHOLD: dict[str, Any] = {"color": INK, "linewidth": 0.8, "linestyle": ":"}


def draw(sweep: Sweep, measures: list[str]) -> Figure:
    design = sweep._design
    if len(design.axes) == 1:
        draw_one = _curve
    elif len(design.axes) == len(design.names) == 2:
        draw_one = _map
    else:
        draw_one = _dots if len(design.names) == 1 else _histogram
    size = (3.6 * len(measures), 3.0) if len(measures) in (2, 3) else None
    with panels(len(measures), size=size) as (figure, axes):
        for panel, measure in zip(axes, measures, strict=True):
            draw_one(panel, sweep, measure)
        return figure


def _against(panel: Axes, name: str, measure: str) -> None:
    panel.set(xlabel=label(name), ylabel=label(measure))
    if measure == "R0" and panel.dataLim.y0 < 1 < panel.dataLim.y1:
        panel.axhline(1, **_THRESHOLD)


def _curve(panel: Axes, sweep: Sweep, measure: str) -> None:
    """Along the one axis of the grid, with the spread of any samples."""
    ((name, axis),) = sweep._design.axes.items()
    order = np.argsort(axis)
    axis, table = axis[order], sweep[measure].reshape(-1, len(axis))[:, order]
    if len(table) == 1:
        panel.plot(
            axis, table[0], color=BLUE, marker="o" if len(axis) <= _MOST_MARKERS else "", markersize=3.5
        )
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # every run may have failed
            lowest, low, median, high, highest = np.nanquantile(
                table, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0
            )
        panel.plot(axis, median, color=BLUE, label="Median")
        panel.fill_between(axis, low, high, color=BLUE, alpha=0.3, linewidth=0, label="50% of runs")
        panel.fill_between(axis, lowest, highest, color=BLUE, alpha=0.13, linewidth=0, label="95% of runs")
        if panel is panel.figure.axes[0]:
            panel.legend()
    _against(panel, name, measure)


def _map(panel: Axes, sweep: Sweep, measure: str) -> None:
    (across, xs), (up, ys) = sweep._design.axes.items()
    table = sweep[measure].reshape(len(xs), len(ys))[np.ix_(np.argsort(xs), np.argsort(ys))].T
    xs, ys, known = np.sort(xs), np.sort(ys), np.ma.masked_invalid(table)
    panel.figure.colorbar(panel.pcolormesh(xs, ys, known, rasterized=True), label=label(measure))
    if measure == "R0" and min(table.shape) > 1 and (table < 1).any() and (table > 1).any():
        line = panel.contour(xs, ys, known, [1], colors="white", linewidths=1.2)
        panel.clabel(line, fmt={1: f"{label(measure)} = 1"})
    panel.set(xlabel=label(across), ylabel=label(up))


def _dots(panel: Axes, sweep: Sweep, measure: str) -> None:
    every = slice(None, None, -(-len(sweep) // _MOST_DOTS))
    panel.plot(sweep[sweep.varied[0]][every], sweep[measure][every], ".", color=BLUE, markersize=2.5)
    _against(panel, sweep.varied[0], measure)


def _histogram(panel: Axes, sweep: Sweep, measure: str) -> None:
    values = sweep[measure]
    known = values[np.isfinite(values)]
    is_spread = known.size and np.ptp(known) > 1e-9 * np.abs(known).max()
    panel.hist(known, bins=min(_BINS, max(10, len(known) // 20)) if is_spread else 1, color=BLUE)
    panel.set(xlabel=label(measure), ylabel="Runs")
    if measure == "R0" and (known < 1).any() and (known > 1).any():
        panel.axvline(1, **_THRESHOLD)
