"""Each erratum, confirmed without compartml: what the paper prints, and what its own system gives."""

import re
from pathlib import Path

import numpy as np
import pytest

from tests.analysis.claims.printed_systems import (
    ADEWALE,
    ALDILA2021,
    ALDILA2022,
    FALCIPARUM,
    HANDARI,
    MAROM,
    VIVAX,
    System,
)


def cycle_1(system):
    return system.r0(infected=FALCIPARUM) ** 2


def cycle_2(system):
    return system.r0(infected=VIVAX) ** 2


def falciparum_invasion(system):
    return system.r0(system.settled((900, 0, 50, 0, 300, 0, 20)), FALCIPARUM)


def handari():
    def exits(p):
        first = (1 - p.q) * p.gamma_1 + p.q * p.gamma_2 + p.mu_h
        return first, (1 - p.p) * p.gamma_3 + p.p * p.gamma_4 + p.mu_h, p.alpha + p.mu_v

    def R12(system):
        p, (k1, k2, m) = system.p, exits(system.p)
        top = p.N * m * (p.N * m * k1 + p.A_h * p.eta_1) * k2 * (cycle_1(system) - cycle_2(system))
        return top / (p.A_h * p.A_v * p.beta_3 * p.eta_2 * (cycle_1(system) - 1))

    def R21(system):
        p, (_, k2, m) = system.p, exits(system.p)
        below = p.N * m * (p.N * m * k2 + p.A_h * p.eta_2) * k2 * (cycle_1(system) - cycle_2(system))
        return p.A_h * p.A_v * p.beta_3 * p.eta_2 * (cycle_2(system) - 1) / below

    system, p, (k1, k2, m) = HANDARI, HANDARI.p, exits(HANDARI.p)
    S, I1, I2 = 800, 120, 80
    U = p.A_v / (m + (p.eta_1 * I1 + p.eta_2 * I2) / p.N)
    resting = system.rates((S, I1, I2, 0, U, p.eta_1 * I1 * U / (p.N * m), p.eta_2 * I2 * U / (p.N * m)))
    assert resting[4:] == pytest.approx(0)
    C1 = p.N * m * (p.N * m + p.eta_1 * I1 + p.eta_2 * I2)
    eq_2c = p.A_v * I1 * (p.beta_1 * p.eta_1 * S + p.beta_3 * p.eta_2 * I2) / C1 - k2 * I2
    eq_5 = (
        p.A_h * p.A_v * p.beta_1 * p.eta_1 / (p.mu_h * p.N**2 * p.mu_v**2 * (p.gamma_1 + p.gamma_2 + p.mu_h))
    )
    alone, below = (
        system.settled((900, 50, 0, 0, 300, 20, 0)),
        p.eta_1 * (p.N * p.mu_h * m + p.A_v * p.beta_1),
    )
    edge, bare = system.given(gamma_1=0.0009, beta_3=0.289595), system.given(alpha=0)
    return {
        "Eq. 2c": (eq_2c, resting[2], 0.01),
        "Eq. 5": (eq_5, cycle_1(bare), 1),
        "Table 1": (1.47358, cycle_1(system.given(gamma_1=0.0035)), 1e-5),
        "Sec. 4.4, R12": (0.22635, R12(system), 1e-5),
        "Sec. 4.4, R21": (0.49496, R21(system), 1e-5),
        "Theorem 3.5": (R21(edge), falciparum_invasion(edge), 0.01),
        "Sec. 3.3, S*": ((p.N**2 * k1 + p.N * p.A_h * p.eta_1 * m) / below, alone[0], 1),
        "Sec. 3.3, I1*": (p.N**2 * p.mu_h * m * (cycle_1(system) - 1) / below, alone[1], 1),
        "Table 2, R12 by alpha": (4.30445, system.elasticity(R12, "alpha"), 1e-5),
        "Table 2, R21 by alpha": (-27.22781, system.elasticity(R21, "alpha"), 1e-5),
        "Fig. 3, alpha_2": (0.155574, system.critical(cycle_2, "alpha", 0, 1), 1e-6),
        "Fig. 3, p_2": (0.02845, bare.critical(cycle_2, "p", 0, 1), 1e-5),
        "Sec. 5": (10, 10000 / (65 * 365) / p.mu_v / 1000, 1),
        "Sec. 4.2, R12": (177.32082, R12(system.given(p=0.7)), 1e-5),
        "Sec. 4.3, R21": (68.04903, R21(system.given(q=0.7)), 1e-5),
    }


def aldila2021():
    def R21(system):
        p, R1 = system.p, cycle_1(system)
        return (1 + p.eta_1 / p.mu_v + p.gamma_1 / p.mu_h) * (R1 / cycle_2(system) - 1) / (p.delta * (R1 - 1))

    def R12(system):
        return falciparum_invasion(system) ** -2

    system, p = ALDILA2021, ALDILA2021.p
    R1, R2, eps, g1 = cycle_1(system), cycle_2(system), p.mu_h / p.mu_v, p.gamma_1 / p.mu_h
    b1, e1 = p.beta_1 / p.mu_h, p.eta_1 / p.mu_v  # and rho is 1
    roots = np.roots([eps, eps * g1 + eps + 1, b1 * e1 * (1 - R1)]) * p.mu_h
    eigenvalues = np.linalg.eigvals(system.jacobian()[np.ix_(FALCIPARUM, FALCIPARUM)])
    exit_1, exit_2 = p.mu_h + p.gamma_1, p.mu_h + p.gamma_2
    first = (
        exit_1 * (p.eta_1 * p.mu_h + p.mu_v * exit_1) * (R1 / R2 - 1) / (p.mu_v * p.mu_h * p.delta * (R1 - 1))
    )
    second = (
        p.A_h * p.mu_v**2 * (p.eta_2 * exit_1 + p.gamma_1 * exit_2 + (1 - p.delta) * p.mu_h * exit_2)
        + p.delta * p.A_v * p.beta_2 * p.eta_2 * p.mu_v**2
    ) / (p.mu_v * p.beta_1 * p.eta_1 * exit_2 * p.A_h * (p.eta_2 * p.mu_h + p.mu_v * exit_2))
    return {
        "Sec. 3.1, V": (0, -system.jacobian()[5, 5], 0.01),
        "Sec. 3.1, K": (-b1 * eps, system.generation()[0, 2], 0.01),
        "Eq. 6, R0": (R2, system.r0(), 0.01),
        "Theorem 2": (roots.max(), eigenvalues.max(), 1e-4),
        "Sec. 4.1, R21": (first, R21(system), 1),
        "Sec. 4.1, R12": (second, R12(system), 1),
        "Table 3, R2 by beta_1": (1, system.elasticity(cycle_2, "beta_1"), 1e-3),
        "Table 3, R21 by beta_2": (0.3342, system.elasticity(R21, "beta_2"), 1e-4),
        "Table 3, R12 by mu_v": (-2, system.elasticity(R12, "mu_v"), 1),
        "Fig. 3": (1.254, cycle_1(system.given(gamma_1=100)), 1e-3),
    }


def adewale():
    system, p, jacobian = ADEWALE, ADEWALE.p, ADEWALE.jacobian()
    start = (13000, 8000, 5000, 4000, 3000, 9000, 7000, 5000)
    bites = p.beta_vh * p.phi
    onward = p.beta_hv * p.phi * p.pi_v * p.mu_h / (p.pi_h * p.mu_v * (p.kappa_h + p.mu_h))
    onward *= 1 + p.eta * p.kappa_h / (p.r + p.mu_h + p.delta + p.tau)
    force = (system.rates(start)[1] + (p.kappa_h + p.mu_h) * 8000) / 13000
    rest = system.settled((1, 0.01, 0, 0, 0, 1.7, 0, 0.03))
    return {
        "Sec. 2, text": (bites * 5000 / 33000, force, 1e-3),
        "Sec. 3.1, F(1, 4)": (bites * p.mu_v / p.mu_h, jacobian[1, 7], 0.01),
        "Eq. 3.3": (np.sqrt(bites * p.kappa_v / (p.mu_h * (p.kappa_v + p.mu_v)) * onward), system.r0(), 1),
        "Eq. 3.4, (1, 6)": (bites * p.pi_v * p.mu_h / (p.pi_h * p.mu_v), jacobian[1, 7], 0.01),
        "Eq. 3.4, (6, 2)": (p.r, jacobian[7, 2], 0.01),
        "Sec. 3.2": (-1, np.sign(np.linalg.eigvals(jacobian).real.max()), 1),
        "Eq. 3.7, S_v": ((-(p.kappa_v + p.mu_v) * rest[6] - p.pi_v) / p.mu_v, rest[5], 1),
        "Sec. 3.4": (p.pi_h / p.mu_h, sum(start[:5]), 1),
    }


def marom():
    system, p, start = MAROM, MAROM.p, (2000, 180, 0, 200, 150)
    S, _, R, _, I_v = start
    return {
        "Eq. 3": (p.Lambda_h + p.theta_h * R - p.r * p.beta_v * I_v / 2180 * S, system.rates(start)[0], 1),
        "Sec. 4, start": (0, system.run(start, 2000)[1], 1),
        "Table 2, mu_h": (0.24, system.elasticity(System.r0, "mu_h"), 0.01),
        "Table 2, delta_h": (-0.16, system.elasticity(System.r0, "delta_h"), 0.01),
        "Table 2, eta_h": (-0.08, system.elasticity(System.r0, "eta_h"), 0.01),
        "Sec. 4, r up 10%": (10.6, 100 * (system.given(r=16.5).r0() / system.r0() - 1), 0.1),
        "Sec. 4, mu_v down 10%": (22.6, 100 * (system.given(mu_v=0.45).r0() / system.r0() - 1), 0.1),
    }


def aldila2022():
    system, p = ALDILA2022, ALDILA2022.p
    start, bitten = (900, 20, 10, 50, 20, 950, 50), 1150
    treated = system.given(u1=0.1, u2=0.05)
    failing = (1 - p.p) * p.delta
    eq_15 = p.beta_h / (p.u1 + p.eta + p.mu_h) * p.alpha * p.beta_v / p.mu_v
    eq_15 *= p.eta + p.u1 / (1 + (p.p * p.kappa + p.mu_h) / failing)
    eq_18 = failing * (p.gamma + p.mu_h) + p.gamma * p.kappa * p.p * (p.eta + p.mu_h)
    eq_18 += p.mu_h * (p.eta * p.gamma + p.p * p.kappa * p.u1)
    eq_18 /= (failing * (p.u1 + p.eta) + p.eta * (p.mu_h + p.p * p.kappa)) * (p.xi + p.mu_h)
    table_2 = {"u1": -0.191, "eta": 0.191, "delta": 0.129, "p": -0.6477, "kappa": -0.120}
    figures = {
        5: (0.98, 0.0004, 0.01),
        6: (4.902, 0.002, 1e-3),
        7: (1.225, 0.0005, 1e-3),
        8: (3.6769, 0.0015, 1e-4),
    }
    for printed, beta_h, unit in figures.values():
        assert system.given(beta_h=beta_h).r0() ** 2 == pytest.approx(printed, abs=unit)
    return {
        "Eq. 22": (p.beta_h * 950 * 900 / bitten - (p.u1 + p.eta + p.mu_h) * 20, system.rates(start)[1], 1),
        "Eq. A.1, S": (p.Lambda_h, system.rates((0, *start[1:]))[0], 0.01),
        "Eq. A.1, W": (0, system.rates((900, 0, 10, 50, 20, 950, 0))[6], 1),
        "Eq. A.3": (1000 * np.exp(-p.mu_h * 100) + p.Lambda_h / p.mu_h, system.run(start, 100)[:5].sum(), 1),
        "Eq. 15": (np.sqrt(eq_15), system.r0(), 1),
        "Sec. 5.1": (-1, np.sign(treated.elasticity(lambda each: each.settled(start)[6], "alpha")), 1),
        "Eq. 18, R": (eq_18, system.settled(start)[4], 1),
        **{
            f"Table 2, {n}": (printed, system.elasticity(System.r0, n), 1e-3)
            for n, printed in table_2.items()
        },
        **{f"Fig. {k}": (x, system.given(beta_h=b).r0(), unit) for k, (x, b, unit) in figures.items()},
    }


@pytest.mark.parametrize(
    ("name", "recompute"),
    {
        "handari2023": handari,
        "aldila2021": aldila2021,
        "adewale2017": adewale,
        "marom2023": marom,
        "aldila2022": aldila2022,
    }.items(),
)
def test_each_erratum_is_off_by_more_than_its_last_digit(name, recompute):
    text = (Path(__file__).parents[3] / "models" / f"{name}.cmp").read_text(encoding="utf-8")
    found = recompute()
    assert sorted(found) == sorted(re.findall(r'^ *erratum "(.*?)"', text, flags=re.MULTILINE))
    assert [label for label, (printed, true, unit) in found.items() if not abs(printed - true) > unit] == []


def test_these_systems_give_the_published_results_that_are_right():
    assert (cycle_1(HANDARI), cycle_2(HANDARI)) == pytest.approx((1.47358, 1.05256), abs=1e-5)
    assert cycle_1(ALDILA2021) == pytest.approx(1.254, abs=1e-3)
    assert ADEWALE.r0() == pytest.approx(1.045765)
    assert MAROM.r0() == pytest.approx(0.75, abs=0.01)
    assert ALDILA2022.critical(System.r0, "beta_h", 1e-5, 1) == pytest.approx(0.0004079, abs=1e-7)
