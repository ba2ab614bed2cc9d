"""What is asked of the solvers, how a back end is chosen, and what results offer."""

import subprocess
import sys
import warnings

import numpy as np
import pytest

import compartml
from compartml import CompartmlError, InputError
from compartml.render.plots import figure_bytes
from tests.simulation.conftest import NEEDS_COMPILER
from tests.simulation.references import synthetic

ALDILA, PATCHES = compartml.load("aldila2022"), synthetic("patches")


@pytest.mark.parametrize(
    ("times", "options", "words"),
    [
        (100, {}, "must list the output times"),
        ([], {}, "must list the output times"),
        ([[0, 1]], {}, "must list the output times"),
        (["soon"], {}, "sequence of numbers"),
        ([0, np.nan], {}, "finite"),
        ([0, np.inf], {}, "finite"),
        ([0, 2, 1], {}, "1 follows 2"),
        ([-1, 2], {}, "before the run starts"),
        ([1], {"start": np.nan}, "`start`"),
        ([1], {"rtol": 0}, "`rtol`"),
        ([1], {"rtol": [1e-6]}, "`rtol`"),
        ([1], {"atol": -1}, "`atol`"),
        ([1], {"max_steps": 0.5}, "`max_steps`"),
        ([1], {"method": "rk4"}, "auto, explicit, stiff"),
        ([1], {"backend": "fortran"}, "c, numpy"),
    ],
)
def test_a_bad_request_is_refused_even_when_the_solver_is_warm(backend, times, options, words):
    ALDILA.simulate([1], backend=backend)
    with pytest.raises(InputError, match=words):
        ALDILA.simulate(times, **{"backend": backend, **options})


@pytest.mark.parametrize(
    ("varied", "words"),
    [
        ({}, "by name"),
        ({"gama": [1]}, "`gamma`"),
        ({"gamma": [1, 2], "xi": [1, 2, 3]}, "`gamma` has 2, `xi` has 3"),
        ({"gamma": [[1, 2]]}, "shape"),
        ({"gamma": ["fast"]}, "must be numbers"),
    ],
)
def test_a_bad_ensemble_is_refused(varied, words):
    with pytest.raises(InputError, match=words):
        ALDILA.ensemble([1], varied)


def test_without_a_compiler_numpy_takes_over_and_says_so_once(monkeypatch):
    monkeypatch.setenv("CC", "no-compiler-here")
    monkeypatch.setitem(sys.modules, "ziglang", None)
    model = compartml.parse("compartment X\nparameter k = 2\nX' = -k * X\ninitial X = 1")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run, runs, slopes = model.simulate([1]), model.ensemble([1], {"k": [1, 3]}), model.sensitivity([1])
    assert ["ziglang" in str(warning.message) for warning in caught] == [True]
    assert run.backend == "numpy"
    assert [*run["X"], *runs["X"].flat, *slopes["X", "k"]] == pytest.approx(
        np.exp([-2, -1, -3, -2]) * [1, 1, 1, -1]
    )
    with pytest.raises(CompartmlError, match="not a working C compiler"):
        model.simulate([1], backend="c")


@NEEDS_COMPILER
def test_a_cached_run_imports_nothing_heavy():
    ALDILA.simulate([1])
    script = (
        "import sys, compartml; compartml.load('aldila2022').with_values({'xi': 0.1}).simulate([1]);"
        "print(*{'sympy', 'scipy', 'jinja2', 'matplotlib', 'rich', 'subprocess'} & set(sys.modules))"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout.split() == []
    )


def test_series_by_name():
    run = PATCHES.simulate([0, 5], backend="numpy")
    assert run["t"].tolist() == [0, 5]
    assert run["S[child, 2]"][0] == 1000
    assert (run["S"][0], run["human[child,1]"][0], run["human"][0]) == (10_000, 505, 10_005)
    assert list(run.columns()) == ["t", *PATCHES.compartments, "cases[child]", "cases[adult]", "all_cases"]
    with pytest.raises(KeyError, match=r"one stratum, such as `cases\[child\]`"):
        run["cases"]


def test_caveats_about_negative_counts_regrowth_and_undefined_outputs():
    model = compartml.parse("""
        population people: A, B
        A' = -1
        B' = B * steps(-10, 3: 10) + 1e-30
        initial A = 1, B = 1
        output ratio = 1 / (t - 2)
    """)
    negative, regrown, undefined = model.simulate(range(7), backend="numpy").caveats
    assert negative.startswith("`A` is negative at t = 2")
    assert regrown.startswith("`B` fell to the level of `atol`")
    assert "`ratio` is not a finite number at t = 2" in undefined
    assert ALDILA.simulate(range(9), backend="numpy").caveats == []


def test_a_normalised_sensitivity_is_nan_where_its_compartment_is_empty():
    result = compartml.load("sir").sensitivity([0, 10], ["gamma", "I"], normalize="full", backend="numpy")
    assert np.isnan(result["R", "gamma"]).tolist() == [True, False]
    assert "`R`" in result.caveats[0]
    assert result["human", "I"] == pytest.approx(10 / 1000)


def test_a_large_stiff_model_without_a_compiler():
    model = compartml.parse("""
        dimension cell: 1..210
        compartment X[cell]
        flow[i in cell if i < 210]: X[i] -> X[i + 1] at 1e4
        flow: outside -> X[1] total 1e4
        flow: X[210] -> outside at 1e4
        initial X[i in cell] = 0.99
    """)
    assert model.simulate(
        [1000], rtol=1e-4, atol=1e-4, max_steps=1000, backend="numpy"
    ).values == pytest.approx(1)


def test_pictures_show_what_was_asked_for():
    run = PATCHES.simulate([0, 5, 9], backend="numpy")
    figure = run.plot(["I", "all_cases"], log=True)
    assert [len(axes.lines) for axes in figure.axes] == [8, 1]
    assert figure.axes[1].lines[0].get_ydata().tolist() == run["all_cases"].tolist()
    assert figure_bytes(figure, "svg").startswith(b"<?xml")
