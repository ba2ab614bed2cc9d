"""The periodic disease-free solution, and linear systems along it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm, null_space

from compartml.analysis.reproduction.disease_free import free_system, other_starts, returned_start
from compartml.analysis.reproduction.schedule import Piece, pieces_of
from compartml.language.definition import Definition
from compartml.language.values import constant_vector
from compartml.support.errors import AnalysisError
from compartml.symbolic.conservation import conserved_totals
from compartml.symbolic.function import Floats
from compartml.symbolic.numeric import numeric_model

_GAUSS = 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6
# Blanes and Moan's (2006) commutator-free Magnus method of order 4: two exponentials for each step.
_MIXES = 0.25 + np.array([[1, -1], [-1, 1]]) * np.sqrt(3) / 6
_MOST_PERIODS = 150
_CLOSED = 1e-9
_NOTHING = 1e-100


@dataclass(frozen=True)
class Mesh:
    """An orbit at two Gauss points of each step. `jumps[k]` is the Jacobian of the events before step k."""

    widths: Floats
    times: Floats
    states: Floats
    constants: Floats
    jumps: dict[int, Floats]

    def mean(self, values: Floats) -> Floats:
        return np.tensordot(self.widths, values.mean(axis=1), axes=1) / self.widths.sum()

    def monodromy(self, jacobians: Floats, among: np.ndarray) -> tuple[Floats, float]:
        """What one period does to the states `among`, as a matrix and the logarithm of a factor."""
        exponents = np.einsum("ab,kbij,k->kaij", _MIXES, jacobians, self.widths)
        # Taking out the slowest decay keeps a long step from underflowing.
        shifts = np.einsum("kaii->kai", exponents).max(axis=-1)
        with np.errstate(all="ignore"):
            halves = expm(exponents - shifts[..., None, None] * np.eye(len(among)))
            product, scale = np.eye(len(among)), float(shifts.sum())
            for k, step in enumerate(halves[:, 1] @ halves[:, 0]):
                product = step @ (
                    self.jumps[k][np.ix_(among, among)] @ product if k in self.jumps else product
                )
                size = np.abs(product).max() or 1.0
                product, scale = product / size, scale + np.log(size)
        return product, scale


@dataclass
class Lap:
    """One period from some start: the solution and the constants on each piece, and the points of events."""

    solutions: list[Callable[[Floats], Floats]] = field(default_factory=list)
    constants: list[Floats] = field(default_factory=list)
    before_jumps: list[list[tuple[Floats, Floats]]] = field(default_factory=list)
    end: Floats = field(default_factory=lambda: np.zeros(0))


class Orbit:
    """Found by shooting: periods are run one after another, and Newton's method takes over once it can."""

    def __init__(self, definition: Definition, period: float, guess: Floats | None = None) -> None:
        self.definition, self.model = definition, numeric_model(definition)
        self.period, constants = period, constant_vector(definition)
        self.pieces = pieces_of(definition, constants, period)
        moments = [
            piece.inside(t) for piece in self.pieces for t in np.linspace(piece.start, piece.end, 7)[1:-1]
        ]
        # An event may switch on a flow that is off now.
        assigned = [name.partition("[")[0] in definition.assigned_parameters for name in self.model.constants]
        totals = conserved_totals(
            definition, constants + 0.1 * np.array(assigned), self.model.uninfected, moments[:500]
        )
        self.free, self.system = free_system(definition, totals)
        self.start = returned_start(definition)[self.free]
        if not self.system.is_linear:
            self.start = other_starts(self.system.totals, self.start[None], constants[None], 1e3)[0][0]
        self._constants = constants
        if guess is not None:
            weights = self._kept_totals
            self.start = guess + np.linalg.pinv(weights) @ weights @ (self.start - guess)
        self.lap = self._closed_lap()

    def whole(self, states: Floats) -> Floats:
        full = np.zeros((*states.shape[:-1], len(self.model.states)))
        full[..., self.free] = np.maximum(states, 0)
        return full

    def mesh(self, steps: int, lap: Lap | None = None) -> Mesh:
        """About `steps` in all. Doubling them halves every step, however short its piece."""
        lap, widths, times, states, constants, jumps = lap or self.lap, [], [], [], [], {}  # type: ignore[var-annotated]
        for piece, solution, c, points in zip(
            self.pieces, lap.solutions, lap.constants, lap.before_jumps, strict=True
        ):
            count = int(np.ceil(16 * (piece.end - piece.start) / self.period - 1e-9)) * (steps // 16)
            width = (piece.end - piece.start) / count
            moments = piece.start + width * (np.arange(count)[:, None] + _GAUSS)
            for jump, point in zip(piece.jumps, points, strict=True):
                slopes = jump.by_state(*point, piece.start)[: len(self.model.states)]
                jumps[len(widths)] = slopes @ jumps[len(widths)] if len(widths) in jumps else slopes
            widths += [width] * count
            times.append(moments)
            states.append(self.whole(solution(moments.ravel()).T).reshape(count, 2, -1))
            constants.append(np.broadcast_to(c, (count, 2, len(c))))
        return Mesh(np.array(widths), *map(np.concatenate, (times, states, constants)), jumps)  # type: ignore[call-arg,misc]

    def _run(self, state: Floats, constants: Floats) -> Lap:
        lap, size = Lap(), len(self.model.states)
        for piece in self.pieces:
            lap.before_jumps.append([])
            for jump in piece.jumps:
                lap.before_jumps[-1].append((self.whole(state), constants))
                after = jump(self.whole(state), constants, piece.start)
                state, constants = after[self.free], after[size:]
            solution, state = self._integrate(piece, state, constants)
            lap.solutions.append(solution)
            lap.constants.append(constants)
        lap.end = state
        return lap

    def _integrate(self, piece: Piece, state: Floats, c: Floats) -> tuple[Callable[[Floats], Floats], Floats]:
        rates = self.system.rates
        if not len(state):
            return lambda times: np.zeros((0, len(times))), state
        run = solve_ivp(
            lambda t, x: rates(
                np.maximum(x, _NOTHING) if not self.system.is_linear else x, c, piece.inside(t)
            ),
            (piece.start, piece.end),
            state,
            method="LSODA",
            jac=lambda t, x: rates.by_state(np.maximum(x, _NOTHING), c, piece.inside(t)),
            rtol=1e-11,
            atol=1e-16 * (np.abs(state).max() or 1.0),
            max_step=self.period / 32,
            dense_output=True,
        )
        if not run.success or not np.abs(run.y[:, -1]).max() < 1e60:
            raise AnalysisError(_RESTLESS)
        return run.sol, np.maximum(run.y[:, -1], 0)

    @cached_property
    def _kept_totals(self) -> Floats:
        """The totals of the equations that the events keep too."""
        weights = self.system.totals.weights
        states = np.random.default_rng(0).uniform(1, 2, (len(weights) + 4, len(self.free)))
        changes = [
            jump(self.whole(states), self._constants, piece.start)[:, self.free] - states
            for piece in self.pieces
            for jump in piece.jumps
        ]
        if not changes or not len(weights):
            return weights
        moved = np.concatenate(changes) @ weights.T
        return null_space(np.where(np.abs(moved) < 1e-12, 0, moved), rcond=1e-10).T @ weights

    def _closed_lap(self) -> Lap:
        constants = self._constants
        for _ in range(_MOST_PERIODS):
            lap = self._run(self.start, constants)
            same_constants, constants = np.allclose(lap.constants[-1], constants, 1e-12, 0), lap.constants[-1]
            step = self._newton_step(lap)
            tolerance = _CLOSED * (self.start + 1e-3 * self.start.max(initial=0))
            if same_constants and (np.abs(lap.end - self.start if step is None else step) <= tolerance).all():
                return lap
            if (
                same_constants
                and step is not None
                and (np.abs(lap.end - self.start) <= 0.05 * tolerance).all()
            ):
                # A slow mode magnifies the integrator's own error in Newton's step.
                self.start = np.maximum(self.start + step, 0)
                return self._run(self.start, constants)
            self.start = lap.end if step is None else self.start + step
            self.start = np.where(self.start > 1e-14 * self.start.max(initial=0), self.start, 0.0)
        raise AnalysisError(_RESTLESS)

    def _newton_step(self, lap: Lap) -> Floats | None:
        """None unless the lap attracts, so that the orbit found is a stable one."""
        if not len(self.free):
            return None
        mesh = self.mesh(64, lap)
        states = np.maximum(mesh.states[..., self.free], _NOTHING)
        product, scale = mesh.monodromy(
            self.system.rates.by_state(states, mesh.constants, mesh.times), self.free
        )
        along = null_space(self._kept_totals) if len(self._kept_totals) else np.eye(len(self.free))
        reduced = along.T @ product @ along * np.exp(min(scale, 300))
        if not np.isfinite(reduced).all() or np.abs(np.linalg.eigvals(reduced)).max(initial=0) > 1 - 1e-12:
            return None
        step = along @ np.linalg.solve(np.eye(len(reduced)) - reduced, along.T @ (lap.end - self.start))
        return step if (self.start + step >= -1e-6 * self.start.max(initial=0)).all() else None


def repeats_exactly(definition: Definition, period: float, pieces: Sequence[Piece]) -> bool:
    model = numeric_model(definition)
    times = np.array(
        [piece.start + share * (piece.end - piece.start) for piece in pieces for share in (0.13, 0.71)]
    )
    point = np.linspace(1, 2, len(model.states)), constant_vector(definition)
    first, *later = (model.rhs(*point, times + laps * period) for laps in (0, 1, 7, 100))
    return all(np.allclose(rates, first, rtol=1e-6, atol=1e-9 * np.abs(first).max()) for rates in later)


_RESTLESS = (
    "Without infection the model does not settle into a cycle of its period: some compartment grows without "
    "bound or keeps drifting. So there is no periodic R0. Ask for the effective reproduction number (`--until T`)."
)
