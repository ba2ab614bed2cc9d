import csv
import ctypes
import io
import json

import pytest
from click.testing import CliRunner

from compartml.cli import main
from tests.simulation.conftest import NEEDS_COMPILER


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line, *more):
    return CliRunner().invoke(main, [*line.split(), *more])


def rows(result):
    assert result.exit_code == 0, result.stderr
    return list(csv.DictReader(io.StringIO(result.stdout)))


def test_simulate_pipes_csv():
    table = rows(run("simulate ross_macdonald --until 1 --points 11 --backend numpy"))
    assert list(table[0]) == ["t", "S_h", "I_h", "S_v", "I_v", "prevalence", "cases"]
    assert [row["t"] for row in table[2:4]] == ["0.2", "0.3"]


def test_a_family_of_curves(tmp_path):
    table = rows(
        run("simulate sir --until 9 --points 2 --vary beta=0:0.3:4 --backend numpy --plot family.svg")
    )
    assert [row["beta"] for row in table[::2]] == ["0.0", "0.1", "0.2", "0.3"]
    assert float(table[1]["S"]) == 990
    assert (tmp_path / "family.svg").stat().st_size


def test_several_starts_give_a_phase_portrait(tmp_path):
    line = "simulate sir --until 9 --initial S=500,I=5 --initial I=70 --backend numpy --plot phase.svg --json"
    assert json.loads(run(line).stdout)["varied"] == {"S": [500, 990], "I": [5, 70]}
    assert "Time" not in (tmp_path / "phase.svg").read_text(encoding="utf-8")


def test_sensitivity_is_a_long_table_with_a_heat_map(tmp_path):
    table = rows(
        run("sensitivity sir --until 10 --set beta=0 --normalize full --backend numpy --plot map.svg")
    )
    assert list(table[0]) == ["t", "compartment", "parameter", "value"]
    last = {(row["compartment"], row["parameter"]): row["value"] for row in table}
    assert float(last["I", "gamma"]) == pytest.approx(-0.1 * 10)
    assert (tmp_path / "map.svg").stat().st_size


@NEEDS_COMPILER
def test_stochastic_runs_repeat_and_report_extinction():
    line = "simulate sir --until 500 --points 3 --stochastic --runs 4 --seed 7"
    first = run(line)
    assert [row["I"] for row in rows(first)[::3]] == ["10"] * 4
    assert first.stdout == run(line).stdout
    assert "Probability of extinction by t = 500: 1 " in first.stderr
    assert json.loads(run(line, "--json").stdout)["extinction_probability"] == 1


@NEEDS_COMPILER
def test_compile_writes_both_solvers_to_an_awkward_folder(tmp_path):
    folder = tmp_path / "mis modèles"
    files = json.loads(run("compile sir --json -o", str(folder)).stdout)["files"]
    assert {"sir.py", "sir.c", "sir.h"} < {path.name for path in folder.iterdir()}
    assert list((ctypes.c_double * 3).in_dll(ctypes.CDLL(files[-1]), "sir_initial")) == [990, 10, 0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--until 0", "after the start"),
        ("--until 1 --rtol 2", "`rtol`"),
        ("--until 1 --seed 0", "--seed needs --stochastic"),
        ("--until 1 --method tau", "needs --stochastic"),
        ("--until 1 --stochastic --vary beta=0:1", "--vary cannot go with --stochastic"),
        ("--until 1 --stochastic --backend numpy", "--backend cannot go with --stochastic"),
        ("--until 1 --vary bta=0:1", "`beta`"),
        ("--until 1 --initial beta=1", "is a parameter"),
        ("--until 1 --phase S,I", "--plot"),
        ("--until 1 --backend numpy --draw J --plot x.svg -o x.csv", "`J` is not a compartment"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(tmp_path, options, words):
    result = run(f"simulate sir {options}")
    assert (result.exit_code, result.stdout, list(tmp_path.iterdir())) == (2, "", [])
    assert words in result.stderr


def test_a_solver_that_gives_up_exits_with_1():
    result = run("simulate sir --until 100 --max-steps 3 --backend numpy")
    assert result.exit_code == 1
    assert "step limit" in result.stderr
