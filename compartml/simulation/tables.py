"""Trajectories and ensembles, summed up for people to read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from compartml.render.document import Block, Caveat, Line, Name, Paragraph, Table

if TYPE_CHECKING:
    from compartml.language.definition import Definition
    from compartml.simulation.ensemble import Ensemble
    from compartml.simulation.runs import Runs
    from compartml.simulation.trajectory import Trajectory

_MOST_ROWS = 40
_MOST_CELLS = 8


def summary_names(definition: Definition, most: int = _MOST_ROWS) -> list[str]:
    """Every series if they are few; else each compartment summed over its strata, and the plain outputs."""
    names = [*definition.state_names, *definition.output_names]
    if len(names) > most:
        plain = (name for name, output in definition.outputs.items() if not output.domain.binders)
        names = [*definition.compartments, *plain]
    return names[:most]


def _left_out(definition: Definition, shown: list[str]) -> list[Block]:
    if shown == [*definition.state_names, *definition.output_names]:
        return []
    summed = "Strata are summed here. " if definition.dimensions else ""
    return [Paragraph(f"{summed}The full table has {len(definition.state_names):,} compartments.")]


def describe_trajectory(run: Trajectory) -> list[Block]:
    names = summary_names(run._definition)
    rows: list[list[Line]] = []
    for name in names:
        series = run[name]
        peak = int(np.nan_to_num(series, nan=-np.inf).argmax())
        rows.append([Name(name), *map(float, (series[0], series[-1], series[peak], run.times[peak]))])
    columns = ["", f"t = {run.times[0]:g}", f"t = {run.times[-1]:g}", "Highest", "at t"]
    table = Table(columns, rows, f"Summary of {len(run.times):,} output times")
    return [table, *_left_out(run._definition, names), *map(Caveat, run.caveats)]


def describe_ensemble(runs: Ensemble, settings: Mapping[str, np.ndarray]) -> list[Block]:
    if len(runs) > _MOST_ROWS or len(settings) > _MOST_CELLS:
        return [*describe_spread(runs), *map(Caveat, runs.caveats)]
    names = summary_names(runs._definition, _MOST_CELLS)
    cells = np.column_stack([*settings.values(), *(runs[name][:, -1] for name in names)])
    rows = [[None if np.isnan(cell) else cell for cell in row] for row in cells.tolist()]
    table = Table([*map(Name, settings), *map(Name, names)], rows, f"Each run at t = {runs.times[-1]:g}")
    return [table, *_left_out(runs._definition, names), *map(Caveat, runs.caveats)]


def describe_spread(runs: Runs) -> list[Block]:
    names, rows = summary_names(runs._definition), []
    for name in names:
        last = runs[name][:, -1]
        last = last[np.isfinite(last)]
        spread = (
            [float(last.mean()), *np.quantile(last, [0.5, 0.025, 0.975]).tolist()]
            if last.size
            else [None] * 4
        )
        rows.append([Name(name), *spread])
    caption = f"{len(runs):,} runs at t = {runs.times[-1]:g}"
    return [
        Table(["", "Mean", "Median", "2.5%", "97.5%"], rows, caption),
        *_left_out(runs._definition, names),
    ]
