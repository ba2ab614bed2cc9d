"""Sensitivities as a table, a heat map and curves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from compartml.render.document import Block, Caveat, Name, Table
from compartml.render.numbers import rounded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from compartml.simulation.sensitivity import Sensitivity

_WORDS = {"none": "dx/dp", "half": "(1/x) dx/dp", "full": "(p/x) dx/dp"}
_SYMBOLS = {
    "none": r"$\partial x/\partial p$",
    "half": r"$(1/x)\,\partial x/\partial p$",
    "full": r"$(p/x)\,\partial x/\partial p$",
}
_MOST_COLUMNS = 8
_MOST_ROWS = 40
_MOST_CELLS_ACROSS = 30
_MOST_CURVES = 8
_DECADES = 5


def _peaks(values: np.ndarray) -> np.ndarray:
    """Over the first axis, the value that is farthest from zero. NaN only if all are."""
    places = np.nan_to_num(np.abs(values), nan=-1).argmax(axis=0)
    return np.take_along_axis(values, places[None], axis=0)[0]


def _largest(sizes: np.ndarray, most: int) -> np.ndarray:
    return np.argsort(-np.nan_to_num(np.abs(sizes)), kind="stable")[:most]


def _strongest(result: Sensitivity, most_compartments: int) -> tuple[list[str], list[str], np.ndarray]:
    """Parameters by influence, compartments in declared order, and the peaks of one against the other."""
    peaks = _peaks(result.values).T
    rows = _largest(_peaks(peaks.T), _MOST_ROWS)
    columns = np.sort(_largest(_peaks(peaks), most_compartments))
    parameters = [result.parameters[row] for row in rows]
    return parameters, [result.compartments[column] for column in columns], peaks[np.ix_(rows, columns)]


def describe(result: Sensitivity) -> list[Block]:
    parameters, compartments, peaks = _strongest(result, _MOST_COLUMNS)
    rows = [
        [Name(name), *(None if np.isnan(peak) else rounded(peak, 4) for peak in row)]
        for name, row in zip(parameters, peaks.tolist(), strict=True)
    ]
    caption = f"{_WORDS[result.normalize]} where it is farthest from zero, up to t = {result.times[-1]:g}"
    if peaks.size < result.values[0].size:
        caption += " (only the largest are shown)"
    return [Table(["Parameter", *map(Name, compartments)], rows, caption), *map(Caveat, result.caveats)]


def draw_heat_map(result: Sensitivity) -> Figure:
    from matplotlib.colors import Normalize, SymLogNorm

    from compartml.render.plots import DIVERGING, INK, label, new_figure

    parameters, compartments, peaks = _strongest(result, _MOST_CELLS_ACROSS)
    top = float(np.nan_to_num(np.abs(peaks)).max()) or 1.0
    # Unless fully normalised, the rows have different units and span many decades.
    linear_below = 10.0 ** (np.ceil(np.log10(top)) - _DECADES)
    scale = (
        Normalize(-top, top) if result.normalize == "full" else SymLogNorm(linear_below, vmin=-top, vmax=top)
    )
    has_numbers = len(compartments) <= 12
    size = (
        max(4.5, 2.4 + (0.72 if has_numbers else 0.3) * len(compartments)),
        max(2.8, 0.8 + 0.27 * len(parameters)),
    )
    with new_figure(size=size) as (figure, axes):
        image = axes.imshow(peaks, cmap=DIVERGING, norm=scale, aspect="auto")
        axes.set_xticks(range(len(compartments)), map(label, compartments), fontsize=12)
        axes.set_yticks(range(len(parameters)), map(label, parameters), fontsize=12)
        axes.tick_params(length=0)
        axes.tick_params(axis="x", rotation=90 if max(map(len, compartments)) > 7 or not has_numbers else 0)
        axes.spines[:].set_visible(False)
        for (row, column), peak in np.ndenumerate(peaks) if has_numbers else ():
            text = "" if np.isnan(peak) else f"{peak + 0:.3g}".replace("e+0", "e").replace("e-0", "e-")
            color = "white" if abs(scale(np.nan_to_num(peak)) - 0.5) > 0.3 else INK
            axes.text(column, row, text.replace("-", "−"), ha="center", va="center", fontsize=8, color=color)
        figure.colorbar(image, label=f"{_SYMBOLS[result.normalize]} at its peak").outline.set_visible(False)
        return figure


def draw_curves(result: Sensitivity, names: Sequence[str]) -> Figure:
    from compartml.render.plots import label, legend, panels, time_label

    curves = np.array([[result[name, parameter] for parameter in result.parameters] for name in names])
    shown = _largest(_peaks(_peaks(np.moveaxis(curves, -1, 0))), _MOST_CURVES)
    with panels(len(names), sharex=True) as (figure, axes):
        for panel, name, by_parameter in zip(axes, names, curves, strict=True):
            for column in shown:
                panel.plot(result.times, by_parameter[column], label=label(result.parameters[column]))
            panel.set_title(label(name))
        figure.supxlabel(time_label(result.trajectory._definition.time_unit), fontsize=12)
        figure.supylabel(_SYMBOLS[result.normalize], fontsize=12)
        legend(figure)
        return figure
