"""On random models, sympy, the numpy module and the C library agree, and all that passes `check` builds."""

import ctypes
import runpy
import tempfile
from pathlib import Path

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from numpy.testing import assert_allclose

import compartml
from compartml.backends.c.standalone import standalone_files
from compartml.simulation.toolchain import LIBRARY_SUFFIX, build_library, compilers
from tests.backends.random_models import models

TIME = 1.37


def built(model, folder):
    for name, text in standalone_files(model._definition).items():
        (folder / name).write_text(text, encoding="utf-8")
    library = folder / f"built{LIBRARY_SUFFIX}"
    build_library(folder / "sample.c", library, ["-O0", "-Wall", "-Wextra", "-Werror"], native=False)
    return ctypes.CDLL(str(library))


def from_c(function, y, p, shape):
    result = np.zeros(shape)
    function(ctypes.c_double(TIME), *(array.ctypes.data_as(ctypes.c_void_p) for array in (y, p, result)))
    return result


def from_sympy(model, y):
    known = {**model.parameters, **dict(zip(model.compartments, y, strict=True)), "t": TIME}
    equations = model.equations.values()
    return [
        float(each.xreplace({s: sympy.Float(known[s.name]) for s in each.free_symbols})) for each in equations
    ]


def check_agreement(text):
    model = compartml.parse(text)
    with tempfile.TemporaryDirectory() as folder:
        (path,) = model.compile(folder, target="numpy")
        module, library = runpy.run_path(str(path)), built(model, Path(folder))
    rhs, p, size = module["rhs"], module["DEFAULTS"], len(model.compartments)
    assert module["STATES"] == list(model.compartments)
    assert_allclose(module["INITIAL"], list(model.initial.values()), rtol=1e-12)

    states = np.random.default_rng(1).uniform(0.1, 2, (size, 2))
    y = states[:, 0].copy()
    rates, slopes = rhs(TIME, y), module["jacobian"](TIME, y)
    assert_allclose(rates, from_sympy(model, y), rtol=1e-10, atol=1e-12)
    assert_allclose(rates, from_c(library.sample_rhs, y, p, size), rtol=1e-10, atol=1e-12)
    assert_allclose(rates, rhs(TIME, states)[:, 0], rtol=1e-12, atol=1e-13)
    assert_allclose(slopes, from_c(library.sample_jacobian, y, p, (size, size)), rtol=1e-9, atol=1e-11)
    steps = 1e-7 * np.eye(size)
    differences = (rhs(TIME, y[:, None] + steps) - rhs(TIME, y[:, None] - steps)) / 2e-7
    assert_allclose(slopes, differences, rtol=1e-5, atol=1e-6 * (1 + np.abs(rates).max()))


@pytest.mark.skipif(not list(compilers()), reason="needs a C compiler")
@settings(max_examples=8)
@given(models())
def test_random_models(text):
    check_agreement(text)
