"""Stochastic runs, and the chance of extinction that they estimate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from compartml.render.document import Block, Caveat, Paragraph, Table
from compartml.render.numbers import rounded
from compartml.simulation.runs import Runs
from compartml.simulation.series import listed
from compartml.simulation.tables import describe_spread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NORMAL_QUANTILE = 1.959963984540054
_METHOD_NAMES = {"exact": "Gillespie's exact method", "tau": "tau-leaping"}
# If more than this share of the runs end near the threshold, it does not part small outbreaks from large.
_NEAR_THRESHOLD = 0.02


@dataclass(frozen=True)
class Chance:
    """The share of the runs in which something happened, with Wilson's 95% interval."""

    count: int
    runs: int

    @property
    def probability(self) -> float:
        return self.count / self.runs

    @property
    def interval(self) -> tuple[float, float]:
        square = _NORMAL_QUANTILE**2
        middle = (self.count + square / 2) / (self.runs + square)
        spread = math.sqrt(square * (self.count * (1 - self.probability) + square / 4)) / (self.runs + square)
        return middle - spread if self.count else 0.0, middle + spread if self.count < self.runs else 1.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StochasticRuns(Runs):
    """`extinction_times` is NaN for a run that ends with someone infected. `infections` counts, for each
    run, the jumps into the populations' infected compartments from elsewhere.
    """

    seed: int
    method: str
    extinction_times: np.ndarray
    infections: np.ndarray
    outbreak: int
    _has_infection: bool
    _can_return: bool
    _is_cut_short: bool

    @property
    def extinction(self) -> Chance | None:
        """That no one is infected at the last time. None if there is no infection to begin with."""
        return self._chance(self._extinct)

    @property
    def early_extinction(self) -> Chance | None:
        """Extinction after fewer than `outbreak` infections: what a branching process predicts."""
        return self._chance(self._extinct & (self.infections < self.outbreak))

    @property
    def _extinct(self) -> np.ndarray:
        return np.isfinite(self.extinction_times)

    def _chance(self, happened: np.ndarray) -> Chance | None:
        return Chance(int(happened.sum()), len(self)) if self._has_infection else None

    @property
    def caveats(self) -> list[str]:
        found = []
        if self._can_return:
            found.append("Infection can come back from outside, so extinction means none at the last time.")
        if self._is_cut_short and self._extinct.any():
            found.append(
                f"{self._extinct.sum():,} of {len(self):,} runs ended at extinction, and their later rows "
                "repeat that state. To follow the uninfected further, use --past-extinction "
                "(stop_at_extinction=False)."
            )
        if not self._has_infection or self._can_return:
            return found
        if undecided := int((~self._extinct & (self.infections < self.outbreak)).sum()):
            found.append(
                f"{undecided:,} of {len(self):,} runs have neither died out nor reached {self.outbreak:,} "
                "infections, so early extinction may be likelier than it seems. Run for longer."
            )
        near = (
            self._extinct & (self.infections > self.outbreak / 1.5) & (self.infections < 1.5 * self.outbreak)
        )
        if near.sum() > max(1, _NEAR_THRESHOLD * len(self)):
            found.append(
                f"Many outbreaks end near {self.outbreak:,} infections, so the chance of early extinction "
                "depends on that threshold."
            )
        return found

    def _chances(self) -> dict[str, Chance]:
        early, ever = self.early_extinction, self.extinction
        if early is None or ever is None:
            return {}
        return {
            f"by t = {self.times[-1]:g}": ever,
            f"before {self.outbreak:,} infections": early,
        }

    def headline(self) -> str:
        """What the table of runs does not show: the seed, and the chances of extinction."""
        lines = [self._provenance()]
        for when, chance in self._chances().items():
            interval = "95% interval {:.4g} to {:.4g}".format(*chance.interval)
            lines.append(f"Probability of extinction {when}: {chance.probability:.4g} ({interval})")
        return "\n".join(lines)

    def _provenance(self) -> str:
        runs = f"{len(self):,} runs" if len(self) > 1 else "One run"
        return f"{runs} by {_METHOD_NAMES[self.method]}, with seed {self.seed}."

    def columns(self) -> dict[str, np.ndarray]:
        counts = set(self.compartments)
        return {
            name: column.astype(np.int64) if name in counts else column
            for name, column in self._rows({}).items()
        }

    def to_dict(self) -> dict[str, Any]:
        ever, early = self.extinction, self.early_extinction
        return {
            "runs": len(self),
            "seed": self.seed,
            "method": self.method,
            "extinction_probability": ever and ever.probability,
            "extinction_interval": ever and list(ever.interval),
            "early_extinction_probability": early and early.probability,
            "early_extinction_interval": early and list(early.interval),
            "outbreak": self.outbreak,
            "extinction_times": self.extinction_times.tolist(),
            "infections": self.infections.tolist(),
            **self._series(),
            "caveats": self.caveats,
        }

    def document(self) -> list[Block]:
        rows: list[list[Any]] = [
            [when, chance.count, *(rounded(share, 4) for share in (chance.probability, *chance.interval))]
            for when, chance in self._chances().items()
        ]
        chances = [Table(["Extinction", "Runs", "Probability", "95% from", "to"], rows)] if rows else []
        return [Paragraph(self._provenance()), *chances, *describe_spread(self), *map(Caveat, self.caveats)]

    def plot(self, names: str | Sequence[str] = (), *, log: bool = False) -> Figure:
        """A panel for each compartment and output, or each of `names`: the first runs, and the mean."""
        from compartml.simulation.curves import draw_runs, draw_sample

        return draw_runs(self, listed(names), log, draw_sample)

    def plot_phase(self, x: str, y: str) -> Figure:
        """`y` against `x` for every run."""
        from compartml.simulation.curves import draw_phase

        return draw_phase(x, y, self[x], self[y], [])
