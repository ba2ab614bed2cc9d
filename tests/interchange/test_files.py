"""SBML files as people save them, and files that must be refused."""

import gzip

import pytest

from compartml import InputError, import_sbml
from compartml.interchange.importing import document as limits
from tests.interchange.documents import decay

LAW = "<ci> k </ci>"


def load(folder, content):
    path = folder / "file.xml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return import_sbml(path)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        lambda text: "\n  " + text.replace("\n", "\r\n"),
        lambda text: text.partition("\n")[2],
    ],
)
def test_a_file_reads_alike_however_it_was_saved(tmp_path, save):
    document = decay()
    document.model.setName('Côte "d\'Ivoire"\nflow: A -> outside at 1')
    expected = document.load(tmp_path).to_text()
    assert load(tmp_path, save(document.text())).to_text() == expected
    assert "Côte" in expected
    assert expected.count("\nflow") == 1


def test_an_external_entity_is_never_read(tmp_path):
    secret = tmp_path / "secret.txt"
    secret.write_text("hidden_words")
    doctype = f'?>\n<!DOCTYPE sbml [<!ENTITY secret SYSTEM "{secret.as_uri()}">]>'
    with pytest.raises(InputError, match=r"file\.xml:2: .*entities are never resolved") as caught:
        load(tmp_path, decay().text().replace("?>", doctype).replace(LAW, "<ci>&secret;</ci>"))
    assert "hidden_words" not in str(caught.value)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda text: text.replace(LAW, "<apply><minus/>" * 5000 + LAW + "</apply>" * 5000),
            "nested more than",
        ),
        (lambda text: text.replace(LAW, f"<apply><plus/>{LAW * 50_000}</apply>"), "operands"),
        (lambda text: text.replace("<listOfSpecies>", "<a/>" * limits.ELEMENTS), "XML elements"),
        (lambda text: text + " " * limits.FILE_BYTES, "larger than the limit of 20 MB"),
        (lambda text: text[:400], r"file\.xml:\d+: this is not well-formed XML"),
        (lambda text: "", "not well-formed"),
        (lambda text: "<!DOCTYPE html><html></html>", "a web page"),
        (lambda text: "<svg/>", "starts with <svg>"),
        (lambda text: gzip.compress(text.encode()), "is an archive"),
        (lambda text: text.replace("listOfReactions", "listOfReaction"), "not valid SBML"),
        (lambda text: text.replace("<times/>", "<int/>"), "not valid SBML"),
        (
            lambda text: text.replace(
                "<listOfSpecies>",
                '<listOfSubmodels xmlns="http://www.sbml.org/sbml/level3/version1/comp/version1"/><listOfSpecies>',
            ),
            "package `comp`",
        ),
    ],
)
def test_a_bad_file_is_refused_with_the_reason(tmp_path, spoil, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, spoil(decay().text()))


def test_a_long_sum_within_the_limit_is_read(tmp_path):
    model = load(tmp_path, decay().text().replace(LAW, f"<apply><plus/>{LAW * 1200}</apply>"))
    assert model.to_text().count("+") == 1199


@pytest.mark.parametrize("body", ["f{k}(x) * f{k}(x)", "f{k}(x * x)", "f40(x)"])
def test_functions_that_would_never_finish_are_refused(tmp_path, body, monkeypatch):
    monkeypatch.setattr("compartml.interchange.importing.mathml._MOST_PARTS", 10_000)
    document = decay()
    document.function("f0", "lambda(x, x)")
    for k in range(40):
        document.function(f"f{k + 1}", f"lambda(x, {body.format(k=k)})")
    document.rule("k", "f40(A)")
    with pytest.raises(InputError, match=r"parts|deep"):
        document.load(tmp_path)
