import json
from pathlib import Path

import pytest
from click.testing import CliRunner

import compartml
from compartml.cli import main


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments):
    return CliRunner().invoke(main, arguments)


def test_models_lists_the_papers_and_the_examples():
    listed = {model["name"]: model for model in json.loads(run("models", "--json").stdout)["models"]}
    assert listed["sir"]["compartments"] == 3 and "hysteresis" in listed["aldila2022"]["scenarios"]


def test_new_renames_a_copy_and_keeps_its_comments():
    assert run("new", "my malaria", "--from", "aldila2022").exit_code == 0
    assert compartml.load("my malaria.cmp").name == "my_malaria"
    assert "# System (7)" in Path("my malaria.cmp").read_text(encoding="utf-8")


def test_new_never_overwrites():
    Path("mine.cmp").write_text("precious")
    result = run("new", "mine")
    assert result.exit_code == 2 and "already exists" in result.stderr
    assert Path("mine.cmp").read_text() == "precious"


def test_new_writes_in_what_the_copy_could_not_find():
    Path("old").mkdir()
    Path("old/base.cmp").write_text("compartment A\nflow: A -> outside at 1")
    Path("old/more.cmp").write_text('extends "base.cmp"\ncompartment B\nflow: A -> B at 2')
    assert run("new", "copy", "--from", "old/more.cmp").exit_code == 0
    assert compartml.load("copy.cmp").compartments == ("A", "B")


def test_explain():
    assert "Wrong:" in run("explain", "e201").stdout and "E201" in run("explain").stdout
    assert run("explain", "E999").exit_code == 2


def test_show_flat_reads_back():
    text = run("show", "aldila2022", "--scenario", "hysteresis", "--flat").stdout
    assert compartml.parse(text).parameters == compartml.load("aldila2022").scenario("hysteresis").parameters


def test_check_reports_every_error_with_its_place():
    Path("m.cmp").write_text("compartment A\nparameter gamma = 1\nflow: A -> outside at gama\ninitial B = 1")
    result = run("check", "m.cmp", "--json")
    assert result.exit_code == 2 and "m.cmp:3:23" in result.stderr
    assert [found["line"] for found in json.loads(result.stdout)["diagnostics"]] == [3, 4]


def test_check_passes_with_a_warning_unless_it_is_strict():
    Path("m.cmp").write_text("compartment A\nparameter unused = 1\nflow: A -> outside at 1")
    result = run("check", "m.cmp")
    assert result.exit_code == 0 and "1 warning" in result.stdout and "m.cmp:2:" in result.stderr
    assert run("check", "m.cmp", "--strict").exit_code == 1
    assert run("check", "sir", "--strict").exit_code == 0


def test_check_says_when_a_compartment_can_go_negative():
    Path("m.cmp").write_text("compartment A\nA' = -1")
    facts = json.loads(run("check", "m.cmp", "--json").stdout)
    assert facts["well_posedness"]["positivity"] == "refuted" and not facts["clean"]
