import json

import pytest
from click.testing import CliRunner

from compartml.cli import main


def run(line, *more):
    return CliRunner().invoke(main, [*line.split(), *map(str, more)])


def facts(line):
    result = run(line + " --json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_r0_has_the_fixed_keys():
    found = facts("r0 sir --set beta=0.4")
    assert (found["R0"], found["formula"], found["infected"]) == (pytest.approx(4), "beta / gamma", ["I"])
    assert found["dfe"] == {"S": 1000, "I": 0, "R": 0}
    assert (found["type_numbers"], found["strains"]) == ({"human": pytest.approx(4)}, {})


def test_a_model_that_changes_with_time_needs_a_time():
    line = "r0 aldila2022 --scenario late_pulse --budget 0"
    refusal = run(line)
    assert (refusal.exit_code, "--at T" in refusal.stderr) == (1, True)
    assert facts(line + " --at 600")["R0"] == pytest.approx(7.343639 * (0.0012 / 0.022) ** 0.5)


def test_the_effective_number_is_csv_when_piped():
    header, first, *rest = run("r0 sir --until 10 --points 3").stdout.splitlines()
    assert (header, float(first.split(",")[1]), len(rest)) == ("t,Rt", pytest.approx(2.97), 2)


def test_elasticity_and_threshold():
    assert facts("elasticity sir")["elasticities"] == pytest.approx({"beta": 1, "gamma": -1})
    found = facts("threshold sir --vary gamma")
    assert (found["critical"], found["formulas"]) == (pytest.approx([0.3]), ["beta"])


@pytest.mark.parametrize(
    "line",
    [
        "r0 sir --budget 0",
        "elasticity sir",
        "threshold sir --vary gamma=0.2:1",
        "threshold sir --vary beta=0.1:1:5 --vary gamma=0.1:0.7:5",
    ],
)
def test_each_draws_and_typesets(line, tmp_path):
    result = run(line + " --latex --plot", tmp_path / "figure.svg")
    assert (result.exit_code, r"\mathcal{R}" in result.stdout) == (0, True)
    assert "<svg" in (tmp_path / "figure.svg").read_text()


@pytest.mark.parametrize(
    "line", ["threshold sir --vary bta", "threshold sir --vary beta --vary gamma", "elasticity sir --of R1"]
)
def test_bad_input(line):
    result = run(line)
    assert (result.exit_code, result.stdout) == (2, "")
