"""Stability from a Jacobian: proved in ball arithmetic, or judged in floats with a margin for their error."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import flint
import numpy as np

from compartml.analysis.equilibria.polynomials import Ball, precision
from compartml.analysis.reproduction import matrices
from compartml.symbolic.function import Floats

_EIGENVALUE_BITS = 192
# A real part this far below the largest entry of the Jacobian counts as zero.
_NEGLIGIBLE = 1e-40
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Stability:
    """`stable` is None where the eigenvalues do not decide it. The largest real part comes first."""

    stable: bool | None
    eigenvalues: tuple[complex, ...] = ()


def _joined(parts: Iterable[Stability]) -> Stability:
    parts = list(parts)
    verdicts = {part.stable for part in parts}
    values = sorted((value for part in parts for value in part.eigenvalues), key=lambda z: (-z.real, -z.imag))
    return Stability(False if False in verdicts else None if None in verdicts else True, tuple(values))


def proved_stability(jacobian: Sequence[Sequence[Ball]]) -> Stability:
    """At the working precision. Each irreducible block is taken alone, which keeps repeated roots apart."""
    size = len(jacobian)
    links = np.array([[not entry.is_zero() for entry in row] for row in jacobian], bool).reshape(size, size)
    scale = max((abs(float(entry)) for row in jacobian for entry in row), default=0.0) or 1.0
    blocks = (
        flint.arb_mat([[jacobian[i][j] for j in block] for i in block]) for block in matrices.blocks(links)
    )
    return _joined(Stability(_verdict(block, scale), _eigenvalues(block, scale)) for block in blocks)


def _verdict(block: flint.arb_mat, scale: float) -> bool | None:
    polynomial = block.charpoly()
    verdict = _routh(polynomial)
    if verdict is not None:
        return verdict
    # A root on the axis stops Routh's scheme short; moved a little to the left, it hides no other.
    shifted = polynomial(flint.arb_poly([_NEGLIGIBLE * scale, 1]))
    return False if _routh(shifted) is False else None


def _routh(polynomial: flint.arb_poly) -> bool | None:
    """True if all roots lie left of the imaginary axis, False if one lies right of it."""
    sizes = polynomial.coeffs()[::-1]
    upper, lower = sizes[::2], sizes[1::2]
    while lower:
        if not lower[0] > 0:
            return False if lower[0] < 0 else None
        ratio = upper[0] / lower[0]
        upper, lower = lower, [a - ratio * b for a, b in zip(upper[1:], [*lower[1:], 0], strict=False)]
    return True


def _eigenvalues(block: flint.arb_mat, scale: float) -> tuple[complex, ...]:
    with precision(_EIGENVALUE_BITS):
        values = [complex(value) for value in flint.acb_mat(block.mid()).eig(algorithm="approx")]
    least = _NEGLIGIBLE * scale
    return tuple(
        complex(z.real if abs(z.real) > least else 0, z.imag if abs(z.imag) > 1e-12 * abs(z) + least else 0)
        for z in values
    )


def judged_stability(jacobian: Floats, error: Floats | float = 0.0) -> Stability:
    """An eigenvalue counts only if it is further from the axis than the entries' `error` can move it."""
    slack = np.broadcast_to(np.abs(error), jacobian.shape)
    blocks = (np.ix_(block, block) for block in matrices.blocks(jacobian != 0))
    return _joined(_judged_block(jacobian[block], slack[block]) for block in blocks)


def _judged_block(block: Floats, slack: Floats) -> Stability:
    values, right = np.linalg.eig(block)
    size = np.abs(values).max()
    left = matrices.solve(right, np.eye(len(block)))
    with np.errstate(invalid="ignore", over="ignore"):
        first_order = ((np.abs(left) @ (slack + _ROUNDING * np.abs(block))) * np.abs(right).T).sum(axis=1)
    # First-order bounds blow up at a repeated eigenvalue, though it moves only by a root of the error.
    margin = _ROUNDING * size + np.fmin(10 * first_order, np.maximum(1e-6 * size, 10 * slack.max()))
    stable = False if (values.real > margin).any() else True if (values.real < -margin).all() else None
    return Stability(stable, tuple(map(complex, values)))
