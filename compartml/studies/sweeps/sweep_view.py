"""A sweep for people to read: its rows if they are few, and otherwise their spread."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from compartml.render.document import Block, Caveat, Document, Line, Name, Paragraph, Table
from compartml.render.numbers import rounded

if TYPE_CHECKING:
    from compartml.studies.sweeps.sweep import Sweep

_MOST_ROWS = 40
_SHARES = (0, 0.025, 0.5, 0.975, 1)


def heading(label: str) -> Line:
    return Name(label) if label.partition("[")[0].isidentifier() and " " not in label else label


def describe(sweep: Sweep) -> Document:
    blocks: list[Block] = [Paragraph(sweep.method)]
    if len(sweep) <= _MOST_ROWS:
        columns = sweep.columns()
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        blocks.append(Table(list(map(heading, columns)), list(rows)))
    else:
        spread = [(heading(name), *_spread(sweep[name])) for name in (*sweep.varied, *sweep.measures)]
        blocks.append(Table(("", "Mean", "Least", "2.5%", "Median", "97.5%", "Greatest"), spread))
        if "R0" in sweep.measures:
            above = int((sweep["R0"] > 1).sum())
            blocks.append(
                Paragraph((Name("R0"), f" is above 1 in {above:,} runs ({above / len(sweep):.1%})."))
            )
    return [*blocks, *map(Caveat, sweep.caveats)]


def _spread(column: np.ndarray) -> list[float | None]:
    known = column[np.isfinite(column)]
    if not known.size:
        return [None] * (1 + len(_SHARES))
    return [rounded(float(value), 4) for value in (known.mean(), *np.quantile(known, _SHARES))]
