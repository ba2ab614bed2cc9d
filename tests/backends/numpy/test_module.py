"""The standalone module, used as its readers would use it."""

import ast
import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import compartml
from compartml.backends.numpy.module import standalone_module
from tests.simulation import references
from tests.simulation.references import synthetic


@pytest.fixture
def imported(tmp_path):
    def load(model):
        (path,) = model.compile(tmp_path, target="numpy")
        return SimpleNamespace(**runpy.run_path(str(path)), text=path.read_text(encoding="utf-8"))

    return load


def test_rhs_goes_into_solve_ivp_and_agrees_with_solve(imported):
    module = imported(compartml.load("aldila2022").with_values({"u2": 0.3}))
    assert_allclose(module.rhs(0, list(module.INITIAL)), references.aldila2022(0, module.INITIAL, 0))
    solved = solve_ivp(
        module.rhs, (0, 50), module.INITIAL, "BDF", jac=module.jacobian, vectorized=True, rtol=1e-7
    )
    assert_allclose(module.solve([50])[0], solved.y[:, -1], rtol=1e-5)


@pytest.mark.parametrize("name", ["trouble", "patches"])
def test_trailing_axes_broadcast(imported, name):
    module = imported(synthetic(name))
    size = len(module.STATES)
    states = np.random.default_rng(0).uniform(1, 2, (size, 2, 3))
    assert_allclose(module.rhs(1, states)[:, 1, 2], module.rhs(1, states[:, 1, 2]))
    assert_allclose(module.jacobian(1, states)[..., 1, 2], module.jacobian(1, states[:, 1, 2]))


def test_what_is_defined_from_a_changed_parameter_follows_it(imported):
    module = imported(compartml.load("handari2023"))
    start = dict(zip(module.STATES, module.solve([0], {"alpha": 0})[0], strict=True))
    assert start["U"] == pytest.approx(1000)
    with pytest.raises(ValueError, match="alfa"):
        module.parameters(alfa=0)


def test_strata_are_changed_whole_or_singly_and_never_spelled_out(imported):
    model = synthetic("patches")
    module = imported(model)
    p = dict(zip(module.PARAMETERS, module.parameters({"C[adult,child]": 9}, gamma=[1, 2]), strict=True))
    assert (p["C[adult,child]"], p["C[child,adult]"], p["gamma[adult]"]) == (9, 1, 2)
    assert_allclose(module.rhs(0, module.INITIAL), references.patches(0, module.INITIAL, 0))
    assert "S[child,1]" in module.STATES
    assert "S[child,1]" not in module.text


def test_solve_has_events_outputs_and_failures(imported):
    module = imported(synthetic("clock"))
    last = dict(zip(module.STATES + module.OUTPUTS, module.solve([3], outputs=True)[0], strict=True))
    assert [last["stock"], last["consumed"]] == pytest.approx([10 * np.exp(-0.1), 10 - 10 * np.exp(-0.1)])
    module = imported(synthetic("trouble"))
    with pytest.raises(module.SolverError, match=r"t = 0: .* \(Z\)"):
        module.solve([1], y0=np.zeros(6))


def test_it_is_the_same_text_every_time_and_imports_only_numpy_and_scipy():
    first, second = (standalone_module(synthetic("clock")._definition) for _ in range(2))
    assert first == second
    imports = [node for node in ast.walk(ast.parse(first)) if isinstance(node, ast.Import | ast.ImportFrom)]
    assert {getattr(node, "module", node.names[0].name) for node in imports} == {"warnings", "numpy", "scipy"}


def test_an_authors_words_stay_words_and_a_name_hides_no_module(tmp_path):
    model = compartml.parse(r"""
        model random "C:\\new \"\"\""
        compartment X
        parameter k "\\N{oops}"
        X' = -k * X
    """)
    with pytest.warns(UserWarning, match="No value for k"):
        (path,) = model.compile(tmp_path, target="numpy")
    module = runpy.run_path(str(path))
    assert path.name == "random_model.py"
    assert module["__doc__"].startswith('C:\\new """\n')
    with pytest.raises(ValueError, match=r"no value for \['k'\]"):
        module["solve"]([1])
