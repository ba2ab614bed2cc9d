"""Measures against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import compartml
from compartml import AnalysisError
from compartml.studies.sweeps.peaks import PeakFinder

SIR = compartml.load("sir")


@pytest.mark.parametrize("until", [300, 20_000])
def test_the_peak_of_an_epidemic_and_its_time(until):
    sweep = SIR.sweep({"beta": (0.15, 3, 12)}, measures=["peak(I)", "peak_time(I)"], until=until)
    thresholds = 1000 * 0.1 / sweep["beta"]

    def infected(s, threshold):
        return 1000 - s + threshold * np.log(s / 990)

    times = [quad(lambda s, k=k: k / (0.1 * s * infected(s, k)), k, 990, epsrel=1e-11)[0] for k in thresholds]
    assert_allclose(sweep["peak(I)"], infected(thresholds, thresholds), rtol=3e-7)
    assert_allclose(sweep["peak_time(I)"], times, rtol=1e-5)
    assert "refined to the solver's accuracy" in sweep.method


def test_values_integrals_and_expressions():
    model = compartml.parse(
        "compartment x\nparameter k = 1\nflow loss: x -> outside at k\ninitial x = 2\noutput twice = 2 * x"
    )
    measures = ["x", "early = x at 1/2", "integral(twice)", "integral(loss)", "peak(t * x)", "log(2) / k"]
    sweep = model.sweep({"k": [1, 2]}, measures=measures, until=3, backend="numpy")
    k = np.array([1, 2])
    left = np.exp(-3 * k)
    expected = [2 * left, 2 * np.exp(-k / 2), 4 * (1 - left) / k, 2 * (1 - left), 2 / k / np.e, np.log(2) / k]
    assert_allclose([sweep[name] for name in sweep.measures], expected, rtol=1e-6)
    assert sweep.measures[1] == "early"
    assert "no column for R0" in sweep.caveats[0]
    with pytest.raises(AnalysisError, match="declares no force"):
        model.sweep({"k": [1, 2]})


def test_initial_values_vary_and_other_numbers_are_measured():
    sweep = compartml.load("ross_macdonald").sweep({"S_h": [490, 1990]}, measures="type_number[human]")
    assert_allclose(sweep["type_number[human]"], 0.3**2 * 0.25 * 2000 / (np.array([500, 2000]) * 0.001))


def test_r0_at_a_time_follows_what_moves_an_event():
    model = compartml.parse("extends sir\nparameter day = 10\nevent at day { beta = beta / 2 }")
    assert_allclose(model.sweep({"day": [5, 25], "beta": [0.2, 0.4]}, at=20)["R0"], [1, 2, 2, 4])


def test_a_failed_run_keeps_its_row_and_its_reason():
    model = compartml.parse("compartment x\nparameter k = 1\nx' = k * x^2\ninitial x = 1")
    sweep = model.sweep({"k": [0.1, 1, 0.2]}, measures=["peak(x)"], r0=False, until=2, backend="numpy")
    assert_allclose(sweep["peak(x)"], [1 / 0.8, np.nan, 1 / 0.6], rtol=1e-6)
    assert list(sweep.failures) == [1]
    assert sweep.columns()["failure"].tolist() == ["", sweep.failures[1], ""]
    assert "1 of 3 runs failed (rows 1," in sweep.caveats[0]
    assert "In 2 of 3 runs, `peak(x)` comes at the last time" in sweep.caveats[1]


def test_an_undefined_r0_is_a_failure():
    sweep = SIR.sweep({"gamma": [0.1, 0]})
    assert list(sweep.failures) == [1]
    assert sweep.failures[1].startswith("`R0` is undefined")


PLACES = np.linspace(0.013, 9.987, 40)
SHAPES = {
    "smooth": (lambda x: 1 / (1 + x**2), 1),
    "narrow": (lambda x: 1 / (1 + (500 * x) ** 2), 1),
    "corner": (lambda x: 2 - np.abs(x) - x / 2, 2),
    "fall": (lambda x: np.where(x < 0, np.exp(x), 0.3), 1),
    "rise": (lambda x: np.where(x >= 0, np.exp(-3 * x), 0.1), 1),
    "highest of many": (lambda x: np.cos(25 * x) * (1 - x**2 / 1000), 1),
}


def peaks_of(shape):
    def solve(rows, times):
        return shape(times - PLACES[rows, None])

    series = solve(np.arange(len(PLACES)), np.linspace(0, 10, 257))
    return PeakFinder(solve, (0, 10), 1e-8, 1e-10, most_values=100_000).find(series)


@pytest.mark.parametrize("name", SHAPES)
def test_peaks_of_any_shape_are_found_between_the_times_of_the_grid(name):
    shape, height = SHAPES[name]
    peaks = peaks_of(shape)
    assert_allclose(peaks.heights, height, rtol=0, atol=3e-6)
    assert_allclose(peaks.times, PLACES, rtol=0, atol=1e-5)
    assert not (peaks.at_end | peaks.doubtful | peaks.tied).any()


def test_of_equal_peaks_the_first_is_taken_and_marked():
    peaks = peaks_of(lambda x: np.cos(2 * np.pi * x))
    assert_allclose(peaks.times, PLACES % 1, atol=1e-5)
    assert peaks.tied.all()


def test_a_level_top_starts_at_its_edge():
    peaks = peaks_of(lambda x: np.minimum(1, 1.1 - np.abs(x - 0.1)))
    inside = PLACES < 9.7
    assert_allclose(peaks.times[inside], PLACES[inside], atol=1e-4)
