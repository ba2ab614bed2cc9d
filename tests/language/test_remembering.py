import pytest

import compartml
from compartml.language import loading
from tests.language.helpers import SIR


@pytest.fixture
def cache(tmp_path, monkeypatch):
    compartml.parse(SIR)  # the parser's tables stay in the usual cache
    monkeypatch.setenv("COMPARTML_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    return tmp_path / "cache" / "models"


def saved(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    return compartml.load(name)


def test_an_unchanged_file_is_not_parsed_again(cache, tmp_path, monkeypatch):
    first = saved(tmp_path, "m.cmp", SIR + "parameter idle = 1")
    monkeypatch.setattr(loading, "_read", None)
    again = compartml.load("m.cmp")
    assert (again.to_text(), again.warnings) == (first.to_text(), first.warnings)


def test_an_edit_is_seen(cache, tmp_path):
    saved(tmp_path, "m.cmp", SIR)
    assert saved(tmp_path, "m.cmp", SIR.replace("0.3", "0.4")).parameters["beta"] == 0.4


def test_a_damaged_entry_is_ignored(cache, tmp_path):
    saved(tmp_path, "m.cmp", SIR)
    (entry,) = cache.iterdir()
    entry.write_bytes(entry.read_bytes().replace(b"0.3", b"0.9"))
    assert compartml.load("m.cmp").parameters["beta"] == 0.3


@pytest.mark.parametrize(
    ("model", "other", "content"),
    [
        ('\t extends "b.cmp"', "b.cmp", SIR),
        (SIR.replace("0.3", 'interpolate ("b.csv")'), "b.csv", "t,beta\n0,0.3\n1,0.3\n"),
        (SIR + 'import "b.cmp"; use m', "b.cmp", "mechanism m { replace parameter beta = 0.3 }"),
    ],
)
def test_an_edit_to_another_file_is_seen(cache, tmp_path, model, other, content):
    (tmp_path / other).write_text(content)
    saved(tmp_path, "m.cmp", model)
    (tmp_path / other).write_text(content.replace("0.3", "0.4"))
    assert compartml.load("m.cmp").parameters["beta"] == 0.4
