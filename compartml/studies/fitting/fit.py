"""The result of a fit."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from compartml.language.overrides import with_values
from compartml.render.result import Result
from compartml.studies.extension import save_extension
from compartml.studies.fitting.identifiability import Tangle
from compartml.studies.fitting.likelihood import Likelihood
from compartml.studies.fitting.profile import End
from compartml.studies.fitting.surface import Point

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from compartml.render.document import Document

Interval = tuple[float, float]


@dataclass(frozen=True)
class Estimate:
    """`reasons` say what set each end of the interval. With `has_rival`, it spans a second optimum."""

    name: str
    value: float
    interval: Interval | None
    status: str
    reasons: tuple[str, ...] = ()
    has_rival: bool = False

    @classmethod
    def from_profile(cls, name: str, value: float, interval: Interval, ends: Sequence[End]) -> Estimate:
        reasons = tuple(end.reason for end in ends)
        status = ("undetermined", "one-sided", "estimated")[reasons.count("data")]
        spanned = min(interval[0], value), max(interval[1], value)
        return cls(name, value, spanned, status, reasons, any(end.is_detached for end in ends))


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """`agreeing` of the `starts` reached the best fit."""

    likelihood: Likelihood
    parameters: tuple[Estimate, ...]
    reproduction: Estimate | None
    point: Point
    confidence: float
    starts: int
    agreeing: int
    tangles: tuple[Tangle, ...]
    caveats: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<Fit: {', '.join(f'{name} = {value:.6g}' for name, value in self.estimates.items())}>"

    @property
    def estimates(self) -> dict[str, float]:
        return {each.name: each.value for each in self.parameters}

    @property
    def intervals(self) -> dict[str, Interval | None]:
        return {each.name: each.interval for each in self.parameters}

    @property
    def status(self) -> dict[str, str]:
        return {each.name: each.status for each in self.parameters}

    @property
    def confounded(self) -> list[list[str]]:
        """The groups of parameters that the data cannot tell apart."""
        return [[self.parameters[k].name for k in tangle.members] for tangle in self.tangles]

    @property
    def r0(self) -> float | None:
        return self.reproduction.value if self.reproduction else None

    @property
    def r0_interval(self) -> Interval | None:
        return self.reproduction.interval if self.reproduction else None

    @property
    def noise(self) -> dict[str, float]:
        """Each series' `sigma[column]` or `dispersion[column]`."""
        return dict(zip(self.likelihood.names[len(self.parameters) :], self.point.spreads, strict=False))

    @property
    def log_likelihood(self) -> float:
        return -self.point.cost

    @property
    def aic(self) -> float:
        return 2 * len(self.likelihood.names) + 2 * self.point.cost

    @property
    def notes(self) -> tuple[str, ...]:
        """How the data were read: where t = 0 is, and which lines were left out."""
        return self.likelihood.observations.notes

    def warnings(self) -> Sequence[str]:
        return (*self.caveats, *self.notes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a `.cmp` file that extends the model with the estimates."""
        from compartml.studies.fitting.fit_view import remarks

        save_extension(
            with_values(self.likelihood.definition, self.estimates), Path(path), "fitted", remarks(self)
        )

    def columns(self) -> dict[str, Any]:
        """A row for each observation. Residuals are observed minus fitted, in standard deviations."""
        series = self.likelihood.observations.series
        return {
            "series": [each.column for each in series for _ in each.lines],
            "t": np.concatenate([each.times for each in series]),
            "observed": np.concatenate([each.values for each in series]),
            "fitted": self.point.means,
            "residual": -self.point.residuals,
        }

    def to_dict(self) -> dict[str, Any]:
        observations = self.likelihood.observations
        return {
            "estimates": self.estimates,
            "intervals": {name: _finite_ends(interval) for name, interval in self.intervals.items()},
            "confidence": self.confidence,
            "status": self.status,
            "confounded": self.confounded,
            "R0": self.r0,
            "R0_interval": _finite_ends(self.r0_interval),
            "likelihood": self.likelihood.family,
            "noise": self.noise,
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "observations": observations.size,
            "origin": observations.origin,
            "series": {
                series.column: {
                    "t": series.times.tolist(),
                    "observed": series.values.tolist(),
                    "fitted": self.point.means[part].tolist(),
                }
                for series, part in zip(observations.series, self.likelihood.parts, strict=True)
            },
            "notes": list(self.notes),
            "caveats": list(self.caveats),
        }

    def document(self) -> Document:
        from compartml.studies.fitting.fit_view import describe

        return describe(self)

    def plot(self) -> Figure:
        """Each series with the fitted model, above its residuals."""
        from compartml.studies.fitting.fit_view import draw

        return draw(self)


def _finite_ends(interval: Interval | None) -> list[float | None] | None:
    return None if interval is None else [end if math.isfinite(end) else None for end in interval]
