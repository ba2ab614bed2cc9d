import shlex
from pathlib import Path

import click
import pytest

import compartml
from compartml.cli import main


@pytest.mark.parametrize("name", ["handari2023", "aldila2021", "adewale2017", "marom2023", "aldila2022"])
def test_each_claim_holds_and_each_erratum_fails(name):
    result = compartml.load(name).verify()
    assert [(each.label, each.holds, each.hint) for each in result.claims if not each.passed] == []
    assert sum(not each.is_erratum for each in result.claims) >= 10
    assert "Passed" in str(result)
    assert "<math" in result._repr_html_()


def test_the_commands_for_the_figures_are_valid(tmp_path, monkeypatch):
    """Drawing them all takes too long here, so only their arguments are read."""
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[3] / "docs" / "papers.md").read_text(encoding="utf-8")
    commands = [shlex.split(line)[1:] for line in page.splitlines() if line.startswith("compartml ")]
    assert len(commands) > 40
    for name, *arguments in commands:
        main.get_command(click.Context(main), name).make_context(name, arguments)
