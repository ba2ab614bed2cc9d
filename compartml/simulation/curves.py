"""Pictures of solutions: against time, as families and bands, and in the phase plane."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from compartml.render.plots import (
    BLUE,
    COLORS,
    INK,
    label,
    legend,
    new_figure,
    panels,
    plain,
    shades,
    time_label,
)
from compartml.simulation.tables import summary_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from compartml.language.definition import Definition
    from compartml.simulation.runs import Runs
    from compartml.simulation.trajectory import Trajectory

_MOST_CURVES = 24
_MOST_PANELS = 12
_MOST_SAMPLED = 100
_MOST_STRATA_DRAWN = 200
_LOG_DECADES = 10
# Below this share of the highest curve beside it, a curve would lie flat on the axis.
_DWARFED = 0.1


def draw_trajectory(run: Trajectory, names: Sequence[str], log: bool) -> Figure:
    definition = run._definition
    groups = [(label(name), _parts(definition, name)) for name in names] or _groups(run, log)[:_MOST_PANELS]
    with panels(len(groups), sharex=True) as (figure, axes):
        for panel, (title, members) in zip(axes, groups, strict=True):
            if len(members) > len(COLORS):
                for member, shade in zip(members, shades(len(members)), strict=True):
                    text = label(member) if member in (members[0], members[-1]) else None
                    panel.plot(run.times, run[member], "-", color=shade, linewidth=0.8, label=text)
            else:
                for member in members:
                    panel.plot(run.times, run[member], color=_color(definition, member), label=label(member))
            if len(members) > 1:
                panel.legend(
                    handlelength=1.2, ncols=1 + (len(members) > 4), columnspacing=1, labelspacing=0.25
                )
            _scale(panel, title if len(members) > 1 else _heading(definition, members[0]), log)
            if not log and -1e-6 * panel.dataLim.y1 < min(panel.dataLim.y0, 0):
                panel.set_ylim(0, 1.05 * panel.dataLim.y1)
        _label_time(figure, axes, definition)
        return figure


def _heading(definition: Definition, name: str) -> str:
    is_sum = name in definition.compartments and definition.compartments[name].dimensions
    return f"{label(name)}, all strata" if is_sum else label(name)


def _color(definition: Definition, name: str) -> str | None:
    """A compartment keeps its colour, whichever panel it is in."""
    if name not in definition.compartments:
        return None
    population = definition.compartments[name].population
    fellows = [other for other, member in definition.compartments.items() if member.population == population]
    return COLORS[fellows.index(name)] if len(fellows) <= len(COLORS) else None


def _parts(definition: Definition, name: str) -> list[str]:
    """The members of a population, or the strata of a compartment or an output."""
    if name in definition.populations:
        return list(definition.members(name))
    if name in definition.compartments or name in definition.outputs:
        elements = definition.element_names(name)
        return elements[:: -(-len(elements) // _MOST_STRATA_DRAWN)]
    return [name]


def _groups(run: Trajectory, log: bool) -> list[tuple[str, list[str]]]:
    """Each population, and then each output. The infected get a panel apart, unless one picture will do."""
    definition, groups = run._definition, []
    populations = dict.fromkeys(member.population for member in definition.compartments.values())
    for population in populations:
        members = [
            name for name, member in definition.compartments.items() if member.population == population
        ]
        infected = [name for name in members if name in definition.infected]
        others = [name for name in members if name not in infected]
        peaks = [max((run[name].max() for name in part), default=0) for part in (infected, others)]
        title = plain(population or "")
        if infected and others and not log and (len(populations) > 1 or peaks[0] < _DWARFED * peaks[1]):
            groups += [(f"{title} uninfected".strip(), others), (f"{title} infected".strip(), infected)]
        else:
            groups.append((title, members))
    return groups + [(label(name), _parts(definition, name)) for name in definition.outputs]


def run_labels(settings: Mapping[str, np.ndarray]) -> list[str]:
    """What tells each run from the others; nothing if there are too many to tell apart."""
    count = len(next(iter(settings.values())))
    if count > _MOST_CURVES:
        return []
    differing = [(name, column) for name, column in settings.items() if count == 1 or np.ptp(column) != 0][:3]
    names = [label(name.removesuffix("(0)")) + "(0)" * name.endswith("(0)") for name, _ in differing]
    return [
        ", ".join(f"{name} = {column[run]:.4g}" for name, (_, column) in zip(names, differing, strict=True))
        for run in range(count)
    ]


def draw_runs(
    runs: Runs, names: Sequence[str], log: bool, draw: Callable[[Axes, np.ndarray, np.ndarray], None]
) -> Figure:
    """A panel for each name, on which `draw` is given the times and a table of runs x times."""
    names = names or summary_names(runs._definition, _MOST_PANELS)
    with panels(len(names), sharex=True) as (figure, axes):
        for panel, name in zip(axes, names, strict=True):
            draw(panel, runs.times, runs[name])
            _scale(panel, _heading(runs._definition, name), log)
        _label_time(figure, axes, runs._definition)
        _add_legend(figure)
        return figure


def draw_family(labels: Sequence[str], panel: Axes, times: np.ndarray, table: np.ndarray) -> None:
    for series, text, shade in zip(table, labels, shades(len(labels)), strict=True):
        panel.plot(times, series, "-", color=shade, label=text, linewidth=1.4)


def draw_sample(panel: Axes, times: np.ndarray, table: np.ndarray) -> None:
    """Single runs. Bands would fill the gap between the outbreaks that die out and those that take off."""
    shown = table[:_MOST_SAMPLED]
    text = f"{len(shown)} of {len(table):,} runs" if len(table) > len(shown) else "Runs"
    for index, series in enumerate(shown):
        named = text if index == 0 and len(table) > 1 else None
        panel.plot(
            times, series, "-", color=BLUE, linewidth=0.7, alpha=max(0.2, len(shown) ** -0.4), label=named
        )
    if len(table) > 1:
        panel.plot(times, table.mean(axis=0), "-", color=INK, label="Mean")


def draw_bands(panel: Axes, times: np.ndarray, table: np.ndarray) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # every run may have failed
        lowest, low, median, high, highest = np.nanquantile(table, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
    panel.plot(times, median, color=BLUE, label="Median", zorder=3)
    panel.fill_between(times, low, high, color=BLUE, alpha=0.3, linewidth=0, label="50% of runs")
    panel.fill_between(times, lowest, highest, color=BLUE, alpha=0.13, linewidth=0, label="95% of runs")


def draw_phase(x: str, y: str, across: np.ndarray, up: np.ndarray, labels: Sequence[str]) -> Figure:
    """Each run goes from an open circle to a filled one, with an arrow half way."""
    count = min(len(across), _MOST_STRATA_DRAWN)
    spans = [np.nanmax(table, initial=0) - np.nanmin(table, initial=np.inf) or 1 for table in (across, up)]
    with new_figure(size=(5.2, 4.2)) as (figure, axes):
        for run, shade in enumerate(shades(count) if count > 1 else [BLUE]):
            path = np.column_stack([across[run], up[run]])
            path = path[np.isfinite(path).all(axis=1)]
            axes.plot(*path.T, "-", color=shade, linewidth=1.3, label=labels[run] if labels else None)
            axes.plot(*path[:1].T, "o", color=shade, markerfacecolor="white", markersize=4.5)
            axes.plot(*path[-1:].T, "o", color=shade, markersize=4.5, zorder=3)
            travelled = np.hypot(*(np.diff(path, axis=0) / spans).T).cumsum()
            if travelled.size and travelled[-1] > 0.05:
                middle = np.searchsorted(travelled, travelled[-1] / 2)
                arrow = {"arrowstyle": "-|>", "color": shade, "shrinkA": 0, "shrinkB": 0, "linewidth": 0}
                axes.annotate("", tuple(path[middle + 1]), tuple(path[middle]), arrowprops=arrow, fontsize=14)
        axes.set(xlabel=label(x), ylabel=label(y))
        _add_legend(figure)
        return figure


def _scale(panel: Axes, name: str, log: bool) -> None:
    panel.set_ylabel(name)
    panel.margins(x=0)
    top = panel.dataLim.y1
    if log and top > 0:
        panel.set_yscale("log", nonpositive="mask")
        panel.set_ylim(bottom=max(panel.get_ylim()[0], top / 10**_LOG_DECADES), top=2 * top)


def _label_time(figure: Figure, axes: list[Axes], definition: Definition) -> None:
    for panel in axes:
        panel.locator_params(axis="x", nbins="auto" if len(axes) == 1 else 4)
    if len(axes) == 1:
        axes[0].set_xlabel(time_label(definition.time_unit))
    else:
        figure.supxlabel(time_label(definition.time_unit), fontsize=12)


def _add_legend(figure: Figure) -> None:
    """The figure widens to make room, so that the panels keep their size."""
    legend(figure)
    for added in figure.legends:
        figure.set_figwidth(figure.get_figwidth() + added.get_window_extent().width / figure.dpi)
