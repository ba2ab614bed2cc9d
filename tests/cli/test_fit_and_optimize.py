import json
import math

import pytest
from click.testing import CliRunner

import compartml
from compartml.cli import main

DECAY = "time day\ncompartment x\nparameter k = 1\ncontrol u = 0 in [-5, 5]\nx' = u - k * x\ninitial x = 1\n"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.cmp").write_text(DECAY + "scenario pulsed { event at 50 { x = 7 } }")
    (tmp_path / "d.csv").write_text(
        "Synthetic\n\nDate;Left\n01/02/2024;50,0\n02/02/2024;NA\n03/02/2024;12,5\n04/02/2024;6,25"
    )
    return lambda *arguments: CliRunner().invoke(main, arguments)


FIT = (
    "fit",
    "m.cmp",
    "d.csv",
    "--estimate",
    "k=0.1:2,x",
    "--observe",
    "x=left",
    "--starts",
    "1",
    "--no-intervals",
)


def test_fit_prints_json_and_saves_the_model_as_it_was_run(run):
    result = run(*FIT, "--dates", "dmy", "--scenario", "pulsed", "--json", "-o", "out/fitted.cmp")
    facts = json.loads(result.stdout)
    assert facts["estimates"] == pytest.approx({"k": math.log(2), "x": 100})
    assert facts["origin"] == "2024-01-31"
    assert compartml.load("out/fitted.cmp").simulate([2, 50])["x"] == pytest.approx([25, 7])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (FIT, "ambiguous"),
        ((*FIT, "--estimate", "k=2"), "--set"),
        ((*FIT, "-o", "d.csv"), "overwritten"),
        (("optimize", "m.cmp", "--minimize", "x"), "--until"),
        (("optimize", "m.cmp", "--until", "1", "--cost", "u"), "--compare"),
    ],
)
def test_bad_input_exits_with_2(run, arguments, message):
    result = run(*arguments)
    assert result.exit_code == 2
    assert message in result.stderr


def test_optimize_meets_the_riccati_solution(run):
    pytest.importorskip("casadi")
    problem = (
        "optimize",
        "m.cmp",
        "--set",
        "k=0",
        "--until",
        "1",
        "--minimize",
        "x^2 + u^2",
        "--starts",
        "1",
    )
    facts = json.loads(run(*problem, "--json", "-o", "plan.csv").stdout)
    assert facts["objective"] == pytest.approx(math.tanh(1), rel=1e-7)
    replay = compartml.parse(
        DECAY.replace("u = 0", 'u = interpolate("plan.csv", "u")').replace("k = 1", "k = 0")
    )
    assert replay.simulate([1], backend="numpy")["x"] == pytest.approx([1 / math.cosh(1)], rel=1e-5)
    assert "Hamiltonian" in run(*problem, "--latex", "--mesh", "10").stdout
    infeasible = run(*problem, "--target", "x >= 7", "--mesh", "4")
    assert infeasible.exit_code == 1 and "infeasible" in infeasible.stderr
