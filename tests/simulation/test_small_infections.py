"""Infections far below `atol`, in both back ends, against scipy on the logarithm of the infected."""

import runpy
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp

import compartml
from tests.simulation.references import synthetic

TROUGHS = synthetic("troughs")
MU = 1 / (70 * 365)


@cache
def in_logarithms(until, beta=2, gamma=0.125, mu=MU, start=(999_999, 1)):
    """S and I at `until`, and the least power of ten that I passes through."""

    def rates(t, y):
        S, I = y[0], np.exp(min(y[1], 1))
        return [mu - beta * S * I - mu * S, beta * S - gamma - mu]

    N = sum(start)
    first = [start[0] / N, np.log(start[1] / N)]
    S, logs = solve_ivp(rates, (0, until), first, "LSODA", rtol=1e-12, atol=1e-13, max_step=20).y
    return N * S[-1], N * np.exp(logs[-1]), (logs.min() + np.log(N)) / np.log(10)


@pytest.mark.parametrize("options", [{}, {"atol": 1e-200}, {"method": "explicit", "rtol": 1e-5}])
def test_epidemics_return_from_a_deep_trough(backend, options):
    *expected, depth = in_logarithms(7300)
    assert depth < -39
    run = TROUGHS.simulate([7300], backend=backend, **options)
    assert_allclose(run.values[0, :2], expected, rtol=1e3 * options.get("rtol", 1e-7))
    assert run.caveats == []


def test_a_stiff_solve_keeps_a_tiny_infection_apart_from_the_rounding_of_others():
    model = compartml.parse("""
        population N: S, E, I, R
        force f = 0.25 * I / N
        flow: S -> E at f
        flow: E -> I at 1e4
        flow: I -> R at 0.25
        flow: R -> S at 1e-3
        initial S = 9e5, I = 1e-100, R = 1e5
    """)

    def log_rate(t):
        """E settles at once, so the infection grows by the larger eigenvalue."""
        return max(np.linalg.eigvals([[-1e4, 0.25 * (1 - 0.1 * np.exp(-1e-3 * t))], [1e4, -0.25]]))

    run = model.simulate([6000], method="stiff", rtol=1e-4, max_steps=520, backend="numpy")
    assert_allclose(run["I"], 1e-100 * np.exp(quad(log_rate, 0, 6000)[0]), rtol=1e-3)


def test_an_epidemic_from_a_seed_below_atol(backend):
    model = TROUGHS.with_values({"beta": 0.5, "gamma": 0.25, "mu": 0, "S": 1, "I": 1e-12})
    expected = in_logarithms(110, 0.5, 0.25, 0, (1, 1e-12))[:2]
    assert_allclose(model.simulate([110], backend=backend).values[0, :2], expected, rtol=1e-6)


def test_numpy_sensitivities_through_a_trough():
    above, below = in_logarithms(3000, 2 + 1e-5)[0], in_logarithms(3000, 2 - 1e-5)[0]
    result = TROUGHS.sensitivity([3000], "beta", backend="numpy")
    assert_allclose(result["S", "beta"], (above - below) / 2e-5, rtol=1e-4)


def test_a_trough_beyond_the_range_of_floats_is_owned_up_to(backend):
    """Run 0 dies out for good, run 1 returns, and run 2 would return from below 1e-280."""
    varied = {"beta": [0.2, 0.5, 0.5], "gamma": [0.25, 0.1, 0.25]}
    assert in_logarithms(20_000, 0.5, 0.25)[2] < -300
    runs = TROUGHS.ensemble([20_000], varied, rtol=1e-5, backend=backend)
    assert runs["I"][0] == 0
    assert_allclose(runs["S"][1], in_logarithms(20_000, 0.5, 0.1)[0], rtol=1e-3)
    (caveat,) = runs.caveats
    assert caveat.startswith("In 1 of 3 runs, first in run 2, `I` is zero by t = 20000")


def test_a_single_run_and_a_sweep_carry_that_doubt():
    model = TROUGHS.with_values({"beta": 0.5, "gamma": 0.25})
    (caveat,) = model.simulate([0, 36_500]).caveats
    assert "taken as extinct" in caveat
    sweep = model.sweep({"beta": [0.2, 0.5]}, measures=["S"], until=36_500, r0=False)
    assert any(each.startswith("In 1 of 2 runs") and "taken as extinct" in each for each in sweep.caveats)


def test_an_infection_that_was_never_there_raises_no_doubt(backend):
    run = TROUGHS.with_values({"I": 0}).simulate([0, 36_500], backend=backend)
    assert run["I"].tolist() == [0, 0]
    assert run.caveats == []


def test_the_generated_module_follows_a_trough(tmp_path):
    (path,) = TROUGHS.compile(tmp_path, target="numpy")
    assert_allclose(runpy.run_path(str(path))["solve"]([7300])[0, :2], in_logarithms(7300)[:2], rtol=1e-4)


def test_numpy_on_a_late_chain_an_end_in_finite_time_and_a_vanishing_denominator():
    model = compartml.parse("""
        compartment E, I, J, A, B, seen
        infected E, I, J
        E' = steps(0, 50: 1) - E
        I' = E - I
        J' = -sqrt(J)
        A' = -A
        B' = -1.1 * B
        seen' = B / (A + B)
        initial J = 1, A = 1, B = 1
    """)
    expected = [1 - np.exp(-2), 1 - 3 * np.exp(-2), 0, np.exp(-52), np.exp(-57.2)]
    expected.append(10 * np.log(2 / (1 + np.exp(-5.2))))
    assert_allclose(model.simulate([52], backend="numpy").values[0], expected, rtol=1e-5)
    tight = model.with_values({"J": 0}).simulate([52], atol=1e-200, backend="numpy")
    assert_allclose(tight.values[0], expected, rtol=1e-5)
