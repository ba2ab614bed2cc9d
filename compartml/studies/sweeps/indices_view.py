"""Indices of global sensitivity, as a table and as a tornado plot."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from compartml.render.document import Block, Caveat, Document, Heading, Line, Paragraph, Table
from compartml.render.result import Result
from compartml.studies.sweeps.sweep_view import heading

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES = {"prcc": "PRCC", "first": "First order", "total": "Total"}
_MEANINGS = {
    "prcc": "PRCC is how steadily a measure rises (+1) or falls (-1) with a parameter, others allowed for.",
    "sobol": "A Sobol index is the share of variance due to a parameter: alone, or in total with others.",
}
_MOST_BARS = 25


class Index(NamedTuple):
    value: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Indices(Result):
    """`values[measure][index][parameter]`, where the index is "prcc", or "first" and "total"."""

    kind: str
    values: Mapping[str, Mapping[str, Mapping[str, Index]]]
    confidence: float
    runs: int
    method: str
    caveats: tuple[str, ...]

    def ranking(self, measure: str) -> list[str]:
        """The parameters, the most influential first: by the size of PRCC, or by the total index."""
        indices = self.values[measure]["prcc" if self.kind == "prcc" else "total"]
        return sorted(indices, key=lambda name: -abs(indices[name].value))

    def columns(self) -> dict[str, Any]:
        rows = [
            (measure, name, order, *indices[name])
            for measure, orders in self.values.items()
            for name in self.ranking(measure)
            for order, indices in orders.items()
        ]
        names = ("measure", "parameter", "index", *Index._fields)
        return dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))

    def to_dict(self) -> dict[str, Any]:
        indices = {
            measure: {
                order: {n: index._asdict() for n, index in each.items()} for order, each in orders.items()
            }
            for measure, orders in self.values.items()
        }
        return {
            "runs": self.runs,
            "method": self.method,
            "confidence": self.confidence,
            "indices": indices,
            "caveats": list(self.caveats),
        }

    def document(self) -> Document:
        blocks: list[Block] = [Paragraph(self.method), Paragraph(_MEANINGS[self.kind])]
        interval = f"{100 * self.confidence:g}% interval"
        for measure, orders in self.values.items():
            titles = [title for order in orders for title in (_TITLES[order], interval)]
            rows = [
                [heading(name), *(cell for each in orders.values() for cell in _cells(each[name]))]
                for name in self.ranking(measure)
            ]
            blocks += [Heading(measure, 2), Table(["Parameter", *titles], rows)]
        return [*blocks, *map(Caveat, self.caveats)]

    def plot(self) -> Figure:
        """A tornado plot for each measure, with the intervals."""
        from compartml.render.plots import bar_chart, label, new_figure

        bars = min(_MOST_BARS, max(len(self.ranking(measure)) for measure in self.values))
        charts = [(measure, order) for measure, orders in self.values.items() for order in orders]
        across = min(2, len(charts))
        down = -(-len(charts) // across)
        size = (6.4 if across == 1 else 8.4, down * (1.1 + 0.3 * bars))
        with new_figure(down, across, size, squeeze=False, sharex=True) as (figure, grid):
            for panel, (measure, order) in zip(grid.flat, charts, strict=False):
                shown = {name: self.values[measure][order][name] for name in self.ranking(measure)[:bars]}
                ends = {name: (index.low, index.high) for name, index in shown.items()}
                bar_chart(panel, {name: _shown(index.value) for name, index in shown.items()}, ends)
                title = "PRCC with" if order == "prcc" else f"{_TITLES[order].capitalize()} Sobol index of"
                panel.set_xlabel(f"{title} {label(measure)}")
                panel.tick_params(labelbottom=True)
                panel.margins(x=0.25)
            for spare in grid.flat[len(charts) :]:
                spare.remove()
            return figure


def _shown(value: float) -> float:
    return round(value, 3) + 0.0


def _cells(index: Index) -> tuple[Line, Line]:
    return _shown(index.value), f"{_shown(index.low):.3f} to {_shown(index.high):.3f}"
