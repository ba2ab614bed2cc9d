import shutil

import numpy as np
import pytest

import compartml
from compartml.simulation.solving import ensemble
from tests.simulation.kernels.cases import DELICATE, TIMED, TRIGGERED, model

TIMES = np.linspace(0, 10, 21)
LOGISTIC = """
compartment x
parameter r = 1
x' = r * x * (1 - x)
initial x = 0.1
output born = incidence(r * x)
"""


def runs(text, times, varied, threads=1, **options):
    return ensemble(model(text)._definition, times, varied, backend="c", threads=threads, **options)


def mixed(count):
    """Mild and stiff runs, some of which blow up."""
    generator = np.random.default_rng(1)
    return {"fast": 10 ** generator.uniform(-1, 7, count), "growth": generator.uniform(-1, 0.2, count)}


def test_each_run_is_right_and_a_failure_spoils_no_other():
    varied = mixed(50)
    result = runs(DELICATE, TIMES, varied, max_steps=20_000)
    blows_up = varied["growth"] > 0.1
    assert blows_up.any() and sorted(result.failures) == np.flatnonzero(blows_up).tolist()
    assert all("`x`" in reason for reason in result.failures.values())
    remaining = 1 - np.outer(varied["growth"], TIMES)
    assert (np.isnan(result["x"]) == (remaining <= 0)).all()
    assert result["x"][~blows_up] == pytest.approx(1 / remaining[~blows_up], rel=1e-6)
    assert np.abs(result["z"][~blows_up] - np.cos(TIMES)).max() < 1e-7


def test_a_result_depends_on_neither_threads_nor_neighbours():
    varied = mixed(37)
    whole = runs(DELICATE, TIMES, varied).values
    assert np.array_equal(runs(DELICATE, TIMES, varied, threads=3).values, whole, equal_nan=True)
    backwards = runs(DELICATE, TIMES, {name: column[::-3] for name, column in varied.items()})
    assert np.array_equal(backwards.values, whole[::-3], equal_nan=True)


def test_kinks_in_lanes():
    beds = np.linspace(1.5, 5, 30)
    result = runs(DELICATE, [8], {"beds": beds, "I": 0 * beds})
    assert result["ward"][:, 0] == pytest.approx(beds * np.exp(10 / beds - 9), rel=5e-8)


def test_the_step_limit_holds_in_lanes():
    result = runs(DELICATE, TIMES, {"fast": np.ones(3)}, max_steps=20)
    assert len(result.failures) == 3 and "step limit" in result.failures[0]


def test_each_lane_has_its_own_switches_and_events():
    length = np.linspace(0.05, 0.5, 11)
    varied = {"length": length, "begin": 4000 + 1000 * length, "dose": length}
    result = runs(TIMED, [100, 5000.03, 10_000], varied)
    assert result["window"][:, -1] == pytest.approx(length)
    assert result["yearly"][:, -1] == pytest.approx(28 * length)
    assert result["dosed"] == pytest.approx(np.outer(length, [1, 4, 4]))
    assert result["doses"] == pytest.approx(np.tile([0, 0.03, 0.07], (11, 1)))


@pytest.mark.parametrize("lanes", ["vectors", "plain C"])
def test_the_taylor_method_in_lanes(lanes, monkeypatch):
    if lanes == "plain C":
        if shutil.which("cc") is None:
            pytest.skip("needs the system's compiler")
        monkeypatch.setenv("CC", "cc -DCOMPARTML_ONE_LANE")
    r = np.geomspace(0.1, 1e5, 19)
    result = ensemble(compartml.parse(LOGISTIC)._definition, TIMES, {"r": r}, backend="c", max_steps=2000)
    exponent = np.outer(r, TIMES)
    assert result["x"] == pytest.approx(1 / (1 + 9 * np.exp(-exponent)), rel=1e-7)
    assert result["born"][:, 1:] == pytest.approx(np.diff(np.logaddexp(exponent, np.log(9))), rel=1e-7)


def test_events_on_the_state():
    k = np.linspace(0.5, 2, 5)
    assert runs(TRIGGERED, [10], {"k": k})["raised"][:, 0] == pytest.approx(np.log(2) / k)
