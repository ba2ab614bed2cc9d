"""R0 over the plane of two parameters, and the curves on which it is 1."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from compartml.analysis.subjects.evaluator import is_dear, values_of
from compartml.analysis.threshold import Question
from compartml.render.document import Block, Caveat, Math, Name, Paragraph, Table
from compartml.render.numbers import format_number
from compartml.render.result import Result
from compartml.support.errors import InputError
from compartml.symbolic.function import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CELLS = 4_000_000
_ROWS_SHOWN = 11


@dataclass(frozen=True, repr=False, eq=False)
class ThresholdMap(Result):
    """`values[j, i]` is at `x[i]`, `y[j]`. Each of the `curves` is an array of (x, y) points, in order."""

    parameters: tuple[str, str]
    x: Floats
    y: Floats
    values: Floats
    curves: Sequence[Floats]
    caveats: tuple[str, ...]
    _question: Question

    def __repr__(self) -> str:
        return f"<Threshold map of {' and '.join(self.parameters)}: {len(self.curves)} curves>"

    @property
    def critical(self) -> Floats:
        """The points of all curves."""
        return np.concatenate([np.zeros((0, 2)), *self.curves])

    def to_dict(self) -> dict[str, Any]:
        return {
            "of": self._question.of,
            "level": self._question.level,
            "parameters": list(self.parameters),
            "critical": self.critical.tolist(),
            "curves": [curve.tolist() for curve in self.curves],
            **{name: getattr(self, name).tolist() for name in ("x", "y", "values")},
            "caveats": list(self.caveats),
        }

    def columns(self) -> Mapping[str, Any]:
        x, y = np.meshgrid(self.x, self.y)
        return {
            self.parameters[0]: x.ravel(),
            self.parameters[1]: y.ravel(),
            self._question.of: self.values.ravel(),
        }

    def document(self) -> list[Block]:
        subject, level, known = (
            Math(self._question.expr),
            self._question.level,
            self.values[~np.isnan(self.values)],
        )
        share = f"and is below {format_number(level)} at {np.mean(known < level):.0%} of the points."
        extent = (subject, " runs from ", known.min(), " to ", known.max())
        blocks: list[Block] = [
            Paragraph((f"On a grid of {len(self.x)} by {len(self.y)}, ", *extent, ", " + share))
        ]
        for curve in self.curves:
            rows = np.unique(np.linspace(0, len(curve) - 1, _ROWS_SHOWN).round().astype(int))
            blocks.append(Paragraph((subject, f" = {format_number(level)} on a curve through")))
            blocks.append(Table([Name(name) for name in self.parameters], curve[rows].tolist()))
        return [*blocks, *map(Caveat, self.caveats)]

    def plot(self) -> Figure:
        from matplotlib.colors import BoundaryNorm, ListedColormap
        from matplotlib.ticker import MaxNLocator

        from compartml.render import plots

        asked, known = self._question, self.values[np.isfinite(self.values)]
        name = plots.math_label(asked.expr)
        sides = [(known.min(), min(asked.level, known.max())), (max(asked.level, known.min()), known.max())]
        ticks = [MaxNLocator(5).tick_values(low, high) for low, high in sides if low < high] or [
            known[0] + np.array([-1, 1])
        ]
        edges = np.unique(
            np.round(
                [
                    *np.concatenate([t[(t < asked.level) == (t.mean() < asked.level)] for t in ticks]),
                    *([asked.level] if known.min() <= asked.level <= known.max() else []),
                ],
                12,
            )
        )
        with plots.new_figure(size=(5.6, 4.2)) as (figure, axes):
            colors = ListedColormap(_two_sided(edges, asked.level, plots.DIVERGING))
            filled = axes.contourf(
                self.x, self.y, self.values, levels=edges, cmap=colors, norm=BoundaryNorm(edges, colors.N)
            )
            figure.colorbar(filled, ticks=edges, format="%.3g").set_label(name)
            for curve in self.curves:
                axes.plot(*curve.T, "-", color=plots.INK, label=f"{name} = {asked.level:g}")
            x, y = map(asked.present, self.parameters)
            if (
                x is not None
                and y is not None
                and self.x[0] <= x <= self.x[-1]
                and self.y[0] <= y <= self.y[-1]
            ):
                axes.plot(
                    x, y, "o", color="white", markeredgecolor=plots.INK, clip_on=False, zorder=5, label="Now"
                )
            axes.set(xlabel=plots.label(self.parameters[0]), ylabel=plots.label(self.parameters[1]))
            handles = dict(zip(*reversed(axes.get_legend_handles_labels()), strict=True))
            if handles:
                figure.legend(handles.values(), handles.keys(), loc="outside upper center", ncols=2)
        return figure


def _two_sided(edges: Floats, level: float, palette: str) -> Floats:
    """Cool bands below the level and warm ones above, each paler towards it."""
    from matplotlib import colormaps

    below = int((edges[1:] <= level).sum())
    shades = [*np.linspace(0.42, 0.15, below)[::-1], *np.linspace(0.58, 0.88, len(edges) - 1 - below)]
    return colormaps[palette](np.array(shades))


def threshold_map(
    question: Question, ranges: Mapping[str, Sequence[float]], points: int | Sequence[int | None] | None
) -> ThresholdMap:
    if len(ranges) != 2 or any(limits is None for limits in ranges.values()):
        raise InputError("A map needs two parameters, each with a range, as in --vary u1=0:1 --vary u2=0:1.")
    is_slow = is_dear(question.definition, question.expr)
    counts = [
        count or (15 if is_slow else 81)
        for count in (points if isinstance(points, Sequence) else (points, points))
    ]
    if len(counts) != 2 or min(counts) < 2 or counts[0] * counts[1] > _MOST_CELLS:
        raise InputError(f"A map needs at least 2 points each way, and at most {_MOST_CELLS:,} in all.")
    first, second = ranges
    x, y = (
        np.linspace(*question.checked_limits(name, ranges[name]), int(count))
        for name, count in zip(ranges, counts, strict=True)
    )  # type: ignore[misc]

    def gaps(at: Floats) -> Floats:
        return (
            values_of(question.definition, question.expr, {first: at[:, 0], second: at[:, 1]}).values
            - question.level
        )

    across, up = np.meshgrid(x, y)
    scan = values_of(question.definition, question.expr, {first: across.ravel(), second: up.ravel()})
    question.require_defined(scan.values, scan.reasons)
    values = scan.values.reshape(across.shape)
    curves = [
        _sharpened(curve, x, y, gaps, 4 if is_slow else 30)
        for curve in _contours(x, y, values, question.level)
    ]
    caveats = [
        f"`{question.of}` is undefined at {count:,} of the points. {why}"
        for why, count in scan.reasons.most_common(3)
    ]
    if any(len(curve) and np.abs(gaps(curve)).max() > 1e-3 * max(1, abs(question.level)) for curve in curves):
        caveats.append(
            f"On part of a curve, `{question.of}` is too steep for the grid, or jumps across {question.level:g}."
        )
    return ThresholdMap((first, second), x, y, values, curves, tuple(caveats), question)


def _contours(x: Floats, y: Floats, values: Floats, level: float) -> list[Floats]:
    from contourpy import contour_generator

    lines = contour_generator(
        x, y, np.ma.masked_invalid(values), corner_mask=False, line_type="Separate"
    ).lines(level)
    return [line if tuple(line[0]) <= tuple(line[-1]) else line[::-1] for line in map(np.asarray, lines)]


def _sharpened(curve: Floats, x: Floats, y: Floats, gaps: Callable[[Floats], Floats], rounds: int) -> Floats:
    """Each point lies on an edge of the grid. The Illinois rule moves it along that edge to the very level."""
    low, high = curve.copy(), curve.copy()
    for axis, grid in enumerate((x, y)):
        between = ~np.isclose(curve[:, axis, None], grid, rtol=0, atol=1e-9 * (grid[1] - grid[0])).any(axis=1)
        after = np.searchsorted(grid, curve[between, axis])
        low[between, axis], high[between, axis] = grid[after - 1], grid[after]
    at_low, at_high, best = gaps(low), gaps(high), curve.copy()
    open_ones = np.flatnonzero(at_low * at_high < 0)
    for _ in range(rounds):
        if not len(open_ones):
            break
        k = open_ones
        best[k] = (low[k] * at_high[k, None] - high[k] * at_low[k, None]) / (at_high - at_low)[k, None]
        here = gaps(best[k])
        crossed = here * at_high[k] < 0
        low[k[crossed]] = high[k[crossed]]
        at_low[k] = np.where(crossed, at_high[k], at_low[k] / 2)
        high[k], at_high[k] = best[k], here
        open_ones = k[np.abs(here) > 1e-12]
    return best
