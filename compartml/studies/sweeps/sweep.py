"""The rows of a sweep."""

from __future__ import annotations

import itertools
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

from compartml.render.numbers import counted
from compartml.render.result import Result
from compartml.studies.sweeps.preparing import FAILURE
from compartml.studies.sweeps.saving import stream_csv, write_tables
from compartml.support.errors import InputError
from compartml.support.suggest import suggestion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from compartml.render.document import Document
    from compartml.studies.sweeps.fan import Fan
    from compartml.studies.sweeps.indices import Indices
    from compartml.studies.sweeps.store import Store

_FAILURES_NAMED = 5


class UnknownColumn(InputError, KeyError):
    def __str__(self) -> str:
        return str(self.args[0])


class Sweep(Result):
    """A row for each run: what was `varied`, then the `measures`. `sweep[name]` is one column."""

    def __init__(self, store: Store, resumed: int, remarks: list[str]) -> None:
        self._store, self._job, self._design, self._remarks = store, store.job, store.design, remarks
        self.varied = store.design.names
        self.measures = tuple(measure.label for measure in store.job.measures)
        self.checkpoint, self.resumed = store.folder, resumed

    def __len__(self) -> int:
        return len(self._design)

    def __repr__(self) -> str:
        return f"<Sweep of {self._job.definition.name}: {counted(len(self), 'run')}>"

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in (labels := self._store.labels):
            raise UnknownColumn(f"The sweep has no column `{name}`. {suggestion(str(name), labels)}".strip())
        return np.concatenate([chunk.columns[name] for _, chunk in self._store.chunks([name])])

    def _failures(self) -> Iterator[tuple[int, str]]:
        for first, chunk in self._store.chunks([]):
            yield from ((first + row, reason) for row, reason in chunk.failures.items())

    @property
    def failures(self) -> dict[int, str]:
        """Why each failed run did, by its row, from 0. It keeps its row, with NaN for what is unknown."""
        return dict(self._failures())

    @cached_property
    def _tally(self) -> tuple[int, Counter[str]]:
        """How many runs failed, and how many each remark is true of."""
        failed, notes = 0, Counter[str]()
        for _, chunk in self._store.chunks([]):
            failed, notes = failed + len(chunk.failures), notes + chunk.notes
        return failed, notes

    @property
    def failure_count(self) -> int:
        return self._tally[0]

    @property
    def caveats(self) -> list[str]:
        (failed, notes), found = self._tally, list(self._remarks)
        if failed:
            first = list(itertools.islice(self._failures(), _FAILURES_NAMED))
            rows = ", ".join(str(row) for row, _ in first) + ", ..." * (failed > len(first))
            found.append(
                f"{failed:,} of {len(self):,} runs failed (rows {rows}, counting from 0). "
                f"The column `{FAILURE}` says why. The first: {first[0][1]}"
            )
        return found + [f"In {count:,} of {len(self):,} runs, {note}" for note, count in notes.items()]

    @property
    def method(self) -> str:
        """How the sets were chosen, and how any peaks were found."""
        text = f"{len(self):,} runs of {self._job.definition.name}: {self._design}."
        if (timing := self._job.timing) and self._job.solved:
            text += f" Each runs from t = {timing.start:g} to {timing.until:g}."
            if any(measure.kind != "value" for measure in self._job.solved):
                text += (
                    f" Peaks are sought among {timing.cells + 1} evenly spaced times, then refined to the "
                    "solver's accuracy; a spike that leaves no trace on those times is missed."
                )
        return text

    def _tables(self) -> Iterator[dict[str, Any]]:
        """The rows, a chunk at a time."""
        for first, chunk in self._store.chunks(self._store.labels):
            table: dict[str, Any] = dict(chunk.columns)
            if self.failure_count:
                rows = range(self._store.length(first))
                heading = FAILURE if FAILURE not in table else f"({FAILURE})"
                table[heading] = np.array([chunk.failures.get(row, "") for row in rows], object)
            yield table

    def columns(self) -> dict[str, np.ndarray]:
        tables = list(self._tables())
        return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}

    def save(self, file: str | os.PathLike[str] | TextIO) -> None:
        """Write the rows, a chunk at a time, to a .csv, .tsv or .parquet file, or as CSV to a stream."""
        if isinstance(file, str | os.PathLike):
            write_tables(self._tables(), Path(file))
        else:
            stream_csv(self._tables(), file)

    def to_dict(self) -> dict[str, Any]:
        return {
            "runs": len(self),
            "method": self.method,
            "varied": {name: self[name].tolist() for name in self.varied},
            "measures": {name: self[name].tolist() for name in self.measures},
            "failures": [{"run": run, "reason": reason} for run, reason in self._failures()],
            "caveats": self.caveats,
        }

    def _chosen(self, of: str | Sequence[str]) -> list[str]:
        chosen = ([of] if isinstance(of, str) else list(of)) or list(self.measures)
        if not chosen:
            raise InputError("The sweep has no measure. Ask for one with `--measure`.")
        return chosen

    def prcc(self, of: str | Sequence[str] = (), *, confidence: float = 0.95) -> Indices:
        """Partial rank correlations of each measure, or those named, with all that was varied."""
        from compartml.studies.sweeps.indices import partial_correlations

        return partial_correlations(self, self._chosen(of), confidence)

    def sobol(self, of: str | Sequence[str] = (), *, confidence: float = 0.95) -> Indices:
        """First-order and total Sobol indices. The sweep must have `design="saltelli"`."""
        from compartml.studies.sweeps.indices import sobol_indices

        return sobol_indices(self, self._chosen(of), confidence)

    def fan(self, names: str | Sequence[str] = ()) -> Fan:
        """Quantiles over time of compartments, populations or outputs. The sweep must have `until`."""
        from compartml.studies.sweeps.fan import fan_of

        return fan_of(self, [names] if isinstance(names, str) else list(names))

    def document(self) -> Document:
        from compartml.studies.sweeps.sweep_view import describe

        return describe(self)

    def plot(self, of: str | Sequence[str] = ()) -> Figure:
        """A panel for each measure: a curve, a map or a histogram, as suits the design."""
        from compartml.studies.sweeps.sweep_plot import draw

        return draw(self, self._chosen(of))
