"""A report's sections as a web page or a LaTeX document."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jinja2

from compartml.language.definition import Definition
from compartml.publishing.report.sections import Section
from compartml.render import html, latex
from compartml.render.document import Picture, printable
from compartml.render.plots import save_figure
from compartml.support.errors import InputError
from compartml.support.files import write_text
from compartml.support.version import VERSION

_FOLDER = Path(__file__).parent
_TEXT_WIDTH = 455.0  # in points, between the margins that report.tex.j2 sets


def writer_for(path: Path) -> Callable[[Definition, Sequence[Section], Path], None]:
    writers = {".html": _write_page, ".tex": _write_manuscript}
    if path.suffix.lower() not in writers:
        raise InputError(f"{path} must end in .html or .tex.")
    return writers[path.suffix.lower()]


def _write_page(model: Definition, sections: Sequence[Section], path: Path) -> None:
    environment = _environment(autoescape=True)
    environment.filters.update(blocks=html.blocks_html, line=html.line_html)
    page = environment.get_template("report.html.j2").render(_facts(model, sections), style=html.stylesheet())
    write_text(path, page)


def _write_manuscript(model: Definition, sections: Sequence[Section], path: Path) -> None:
    # TeX can be relied on only with the plainest file names.
    folder = re.sub(r"[^A-Za-z0-9-]", "-", path.stem) + "-figures"
    pictures: dict[str, Picture] = {}

    def picture_file(picture: Picture) -> str:
        name = f"{folder}/figure-{len(pictures) + 1}.pdf"
        pictures[name] = picture
        return name

    delimiters = {"variable_start_string": "<<", "variable_end_string": ">>"}
    environment = _environment(block_start_string="<%", block_end_string="%>", **delimiters)
    environment.filters["line"] = latex.line_latex
    environment.filters["blocks"] = lambda blocks: latex.to_latex(
        blocks, width=_TEXT_WIDTH, picture_file=picture_file
    )
    source = environment.get_template("report.tex.j2").render(_facts(model, sections))
    for name, picture in pictures.items():
        save_figure(picture.draw(), path.parent / name)
    write_text(path, source)


def _environment(**options: Any) -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(_FOLDER),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        **options,
    )


def _facts(model: Definition, sections: Sequence[Section]) -> dict[str, Any]:
    return {
        "title": printable(model.title or model.name),
        "name": model.name,
        "scenario": model.scenario,
        "citations": model.citations,
        "sections": sections,
        "version": VERSION,
    }
