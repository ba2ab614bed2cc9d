"""The reasons to doubt a fit, as sentences."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtrc

from compartml.studies.fitting.fit import Estimate
from compartml.studies.fitting.identifiability import Tangle
from compartml.studies.fitting.likelihood import Likelihood
from compartml.studies.fitting.noise import LEAST_MEAN, Noise, Normal, Poisson
from compartml.studies.fitting.observations import Series, lines_text
from compartml.studies.fitting.surface import Point
from compartml.support.tables.cells import quoted
from compartml.support.wording import listed

# A check speaks up about once in 200 fits of a model that is right.
_RARE, _RARE_DEVIATIONS = 0.005, 2.6


def about_search(converged: bool, agreeing: int, starts: int) -> Iterator[str]:
    if not converged:
        yield "The search stopped before it had converged, so a better fit may exist."
    elif agreeing < 2 <= starts:
        yield (
            f"No two of the {starts} starts reached the best fit, so a better one may exist. Try more starts."
        )


def about_estimates(estimates: Sequence[Estimate], tangles: Sequence[Tangle]) -> Iterator[str]:
    for tangle in tangles:
        names = [estimates[k].name for k in tangle.members]
        known = (
            ""
            if tangle.power is None
            else f" They determine only about `{_combination(names, tangle.power)}`."
        )
        yield (
            f"The data cannot tell {listed(names, len(names))} apart.{known} The values shown are one "
            "choice of many that fit, so they have no intervals. Fix one from other evidence, or observe "
            "another series."
        )
    for each in estimates:
        if each.status == "on bound":
            yield (
                f"`{each.name}` is on a bound of its range, {each.value:g}. The data may favour a value "
                "beyond it."
            )
        elif each.status == "undetermined":
            yield (
                f"The data do not determine `{each.name}`: it can move far either way and fit about as well."
            )
        elif each.status == "one-sided" and "lost" not in each.reasons:
            side = "lower" if each.reasons[0] != "data" else "upper"
            yield (
                f"The data set no {side} limit on `{each.name}`: that end of its interval comes from the "
                "ranges."
            )
        if "lost" in each.reasons:
            yield (
                f"The profile of `{each.name}` could not be followed to its end, so the interval is left "
                "open there."
            )
        if each.has_rival:
            yield (
                f"A separate optimum with another `{each.name}` fits about as well. The interval spans both."
            )


def _combination(names: Sequence[str], power: float) -> str:
    exponent = f"{abs(power):.2g}" if abs(abs(power) - 1) > 0.05 else "1"
    return f"{names[0]} {'*' if power > 0 else '/'} {names[1]}" + ("" if exponent == "1" else f"^{exponent}")


def about_residuals(likelihood: Likelihood, point: Point) -> Iterator[str]:
    share = len(likelihood.unknowns) / likelihood.observations.size
    for series, noise, part, spread in zip(
        likelihood.observations.series, likelihood.noises, likelihood.parts, point.spreads, strict=True
    ):
        name, residuals, means = quoted(series.column), point.residuals[part], point.means[part]
        if isinstance(noise, Normal) and spread <= noise.least_spread:
            yield f"The model fits {name} exactly, so the intervals reflect no error of measurement."
            continue
        if noise.counts:
            yield from _about_counts(series, noise, means, residuals, len(means) * (1 - share))
        elif (
            _rank_correlation(np.abs(residuals), np.abs(means)) * math.sqrt(len(means) - 1) > _RARE_DEVIATIONS
        ):
            yield (
                f"The scatter of {name} grows with its size, which least squares does not allow for, so the "
                "intervals may be too narrow. For counts, use --likelihood negative-binomial."
            )
        if series.is_cumulative:
            yield (
                f"{name} is a running total, whose errors are not independent, so the intervals are too "
                "narrow. Fit its increments with `incidence(...)`."
            )
        elif (lag := _autocorrelation(residuals)) * math.sqrt(len(means)) > _RARE_DEVIATIONS:
            yield (
                f"The residuals of {name} come in runs (autocorrelation {lag:.2f}): the model misses some of "
                "the pattern, and the intervals are likely too narrow."
            )


def _about_counts(
    series: Series, noise: Noise, means: np.ndarray, residuals: np.ndarray, freedom: float
) -> Iterator[str]:
    name, lines = quoted(series.column), np.array(series.lines)
    if (fractional := series.values % 1 != 0).any():
        yield (
            f"{name} is not a whole number on {lines_text(lines[fractional])}, yet this likelihood is for "
            "counts."
        )
    if (impossible := (means < 1e3 * LEAST_MEAN) & (series.values >= 1)).any():
        yield (
            f"The model predicts none at all for {name} on {lines_text(lines[impossible])}, where some were "
            "counted."
        )
    pearson = float(np.sum(residuals**2))
    if isinstance(noise, Poisson) and pearson > 1.3 * freedom and chdtrc(freedom, pearson) < _RARE:
        yield (
            f"{name} varies {pearson / freedom:.2g} times as much as Poisson counts would, so the intervals "
            "are too narrow. Use --likelihood negative-binomial."
        )


def _autocorrelation(residuals: np.ndarray) -> float:
    return float(residuals[1:] @ residuals[:-1] / (residuals @ residuals or 1.0))


def _rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    if np.ptp(second) == 0:
        return 0.0
    return float(np.corrcoef(first.argsort().argsort(), second.argsort().argsort())[0, 1])
