"""The five papers' systems, typed from their equations, with just enough numerics to analyse them.

Nothing here uses compartml, so that its errata are confirmed by a second route.
"""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, root


@dataclass(frozen=True)
class System:
    """`entering` are the (row, column) places of F; all else in the infected block of the Jacobian is -V."""

    equations: object
    free_state: object
    values: dict
    infected: tuple
    entering: tuple

    @property
    def p(self):
        return SimpleNamespace(**self.values)

    def given(self, **values):
        return replace(self, values=self.values | values)

    def rates(self, state):
        return np.array(self.equations(self.p, *state))

    def jacobian(self, state=None):
        state = np.array(self.free_state(self.p) if state is None else state, complex)
        return np.transpose([self.rates(state + 1e-30j * step).imag / 1e-30 for step in np.eye(len(state))])

    def generation(self, state=None, infected=None):
        whole = self.jacobian(state)
        F = np.zeros_like(whole)
        F[tuple(zip(*self.entering, strict=True))] = [whole[place] for place in self.entering]
        block = np.ix_(*[infected or self.infected] * 2)
        return F[block] @ np.linalg.inv((F - whole)[block])

    def r0(self, state=None, infected=None):
        return np.abs(np.linalg.eigvals(self.generation(state, infected))).max()

    def run(self, start, until):
        return solve_ivp(lambda t, y: self.rates(y), (0, until), start, "LSODA", rtol=1e-9, atol=1e-12).y[
            :, -1
        ]

    def settled(self, start):
        """Newton's method after a long run. What starts at zero and is never entered stays there."""
        found = root(self.rates, self.run(start, 1e6), jac=self.jacobian, tol=1e-13)
        assert np.abs(self.rates(found.x)).max() < 1e-10
        return found.x

    def elasticity(self, number, name):
        up, down = (number(self.given(**{name: self.values[name] * (1 + h)})) for h in (1e-6, -1e-6))
        return (up - down) / (2e-6 * number(self))

    def critical(self, number, name, low, high):
        return brentq(lambda x: number(self.given(**{name: x})) - 1, low, high, xtol=1e-14)


def _handari(p, S, I1, I2, R, U, V1, V2):
    cure_1 = (1 - p.q) * p.gamma_1 + p.q * p.gamma_2
    cure_2 = (1 - p.p) * p.gamma_3 + p.p * p.gamma_4
    first, second, over = p.beta_1 * S * V1 / p.N, p.beta_2 * S * V2 / p.N, p.beta_3 * I1 * V2 / p.N
    meal_1, meal_2, death = p.eta_1 * I1 * U / p.N, p.eta_2 * I2 * U / p.N, p.mu_v + p.alpha
    return (
        p.A_h - first - second - p.mu_h * S,
        first - over - (cure_1 + p.mu_h) * I1,
        second + over - (cure_2 + p.mu_h) * I2,
        cure_1 * I1 + cure_2 * I2 - p.mu_h * R,
        p.A_v - meal_1 - meal_2 - death * U,
        meal_1 - death * V1,
        meal_2 - death * V2,
    )


def _aldila2021(p, S, I1, I2, R, U, V1, V2):
    """System (1) is handari's without controls, with the live total for N."""
    same = {"q": 0, "p": 0, "alpha": 0, "gamma_3": p.gamma_2, "gamma_4": 0, "beta_3": p.delta * p.beta_2}
    return _handari(SimpleNamespace(**vars(p), **same, N=S + I1 + I2 + R), S, I1, I2, R, U, V1, V2)


def _adewale(p, S, E, I, T, R, S_v, E_v, I_v):
    alpha_h = p.beta_vh * p.phi * I_v / (S_v + E_v + I_v)
    alpha_v = p.beta_hv * p.phi * (E + p.eta * I) / (S + E + I + T + R)
    return (
        p.pi_h + p.psi * R - (alpha_h + p.mu_h) * S,
        alpha_h * S - (p.kappa_h + p.mu_h) * E,
        p.kappa_h * E - (p.r + p.mu_h + p.delta + p.tau) * I,
        p.tau * I - (p.epsilon + p.mu_h) * T,
        p.r * I + p.epsilon * T - (p.psi + p.mu_h) * R,
        p.pi_v - (alpha_v + p.mu_v) * S_v,
        alpha_v * S_v - (p.kappa_v + p.mu_v) * E_v,
        p.kappa_v * E_v - p.mu_v * I_v,
    )


def _marom(p, S, I, R, S_v, I_v):
    on_humans, on_mosquitoes = p.r * p.beta_v * I_v / (S + I + R), p.r * p.beta_h * I / (S + I + R)
    return (
        p.Lambda_h + p.theta_h * R - (on_humans + p.mu_h) * S,
        on_humans * S - (p.mu_h + p.delta_h + p.eta_h) * I,
        p.eta_h * I - (p.theta_h + p.mu_h) * R,
        p.a_v * (S_v + I_v) / (1 + S_v + I_v) - (on_mosquitoes + p.mu_v) * S_v,
        on_mosquitoes * S_v - p.mu_v * I_v,
    )


def _aldila2022(p, S, E, T, I, R, U, W):
    bitten, death = S + E + T + p.alpha * I + R, p.mu_v + p.u2 * I / (p.a + I**2)
    cases, meals = p.beta_h * W * S / bitten, p.beta_v * U * p.alpha * I / bitten
    return (
        p.Lambda_h - cases - p.mu_h * S + p.xi * R,
        cases - (p.u1 + p.eta + p.mu_h) * E,
        p.u1 * E - ((1 - p.p) * p.delta + p.p * p.kappa + p.mu_h) * T,
        (1 - p.p) * p.delta * T + p.eta * E - (p.gamma + p.mu_h) * I,
        p.p * p.kappa * T + p.gamma * I - (p.mu_h + p.xi) * R,
        p.Lambda_v - meals - death * U,
        meals - death * W,
    )


def _values(names, *sizes):
    return dict(zip(names.split(), sizes, strict=True))


_TWO_STRAINS = (1, 2, 5, 6), ((1, 5), (2, 6), (5, 1), (6, 2))
FALCIPARUM, VIVAX = (1, 5), (2, 6)

HANDARI = System(
    _handari,
    lambda p: (p.A_h / p.mu_h, 0, 0, 0, p.A_v / (p.mu_v + p.alpha), 0, 0),
    _values("N A_h A_v mu_h mu_v alpha q p", 1000, 1000 / 26280, 1000 / 14, 1 / 26280, 1 / 14, 0.15, 0, 0)
    | _values("beta_1 beta_2 beta_3 eta_1 eta_2", 0.0015, 0.001, 0.09, 0.7, 0.75)
    | _values("gamma_1 gamma_2 gamma_3 gamma_4", 0.001, 0.3325, 0.001, 0.3325),
    *_TWO_STRAINS,
)
ALDILA2021 = System(
    _aldila2021,
    lambda p: (p.A_h / p.mu_h, 0, 0, 0, p.A_v / p.mu_v, 0, 0),
    _values("A_h A_v mu_h mu_v delta", 1000 / 23725, 1000 / 21, 1 / 23725, 1 / 21, 2)
    | _values("beta_1 beta_2 eta_1 eta_2 gamma_1 gamma_2", 0.02, 0.02, 0.03, 0.03, 1 / 100, 1 / 150),
    *_TWO_STRAINS,
)
ADEWALE = System(
    _adewale,
    lambda p: (p.pi_h / p.mu_h, 0, 0, 0, 0, p.pi_v / p.mu_v, 0, 0),
    _values(
        "pi_h psi mu_h kappa_h tau r epsilon delta", 5.1e-5, 0.011, 4.3e-5, 0.071, 0.143, 0.02, 0.6, 2.7e-6
    )
    | _values("pi_v mu_v kappa_v beta_vh beta_hv phi eta", 0.071, 0.04, 0.091, 0.066, 0.42, 0.4, 0.02),
    (1, 2, 6, 7),
    ((1, 7), (6, 1), (6, 2)),
)
MAROM = System(
    _marom,
    lambda p: (p.Lambda_h / p.mu_h, 0, 0, p.a_v / p.mu_v - 1, 0),
    _values("beta_h beta_v r Lambda_h mu_h", 0.2, 0.24, 15, 50, 0.02)
    | _values("delta_h eta_h a_v mu_v theta_h", 0.5, 0.07, 20, 0.5, 0.5),
    (1, 4),
    ((1, 4), (4, 1)),
)
ALDILA2022 = System(
    _aldila2022,
    lambda p: (p.Lambda_h / p.mu_h, 0, 0, 0, 0, p.Lambda_v / p.mu_v, 0),
    _values(
        "Lambda_h Lambda_v mu_h mu_v beta_h beta_v", 1000 / 23725, 1000 / 21, 1 / 23725, 1 / 21, 0.022, 0.24
    )
    | _values("alpha u1 u2 eta p delta kappa", 4, 0.2, 0, 0.0833, 0.8, 0.016, 0.0166)
    | _values("gamma a xi", 0.0035, 10, 0.005),
    (1, 2, 3, 6),
    ((1, 6), (6, 3)),
)
