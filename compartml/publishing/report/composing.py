"""Running every analysis, so that one that fails costs only its own section."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from compartml.language.definition import Definition
from compartml.publishing.notation import in_print
from compartml.publishing.report import writing
from compartml.publishing.report.background import in_background
from compartml.publishing.report.sections import ALGEBRAIC, SECTIONS, Section, reason
from compartml.render.document import Block, Caveat, Heading, Paragraph, parts
from compartml.render.result import Result
from compartml.support.errors import CompartmlError

Progress = Callable[[int, int, str], None]


@dataclass(frozen=True, repr=False)
class Report(Result):
    _definition: Definition
    sections: tuple[Section, ...]

    def __repr__(self) -> str:
        return f"<Report on {self._definition.name}: {len(self.sections)} sections>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """As .html, or as .tex with its figures in a folder beside it."""
        writing.writer_for(Path(path))(self._definition, self.sections, Path(path))

    def document(self) -> list[Block]:
        return [block for section in self.sections for block in (Heading(section.title), *section.blocks)]

    def to_dict(self) -> dict[str, Any]:
        return {"sections": [{"title": part.title, "reason": part.reason} for part in self.sections]}

    def columns(self) -> dict[str, list[str | None]]:
        return {key: [getattr(part, key) for part in self.sections] for key in ("title", "reason")}


def report(definition: Definition, path: str | os.PathLike[str] | None, progress: Progress | None) -> Report:
    if path is not None:
        writing.writer_for(Path(path))
    tell = progress or (lambda done, total, step: None)
    steps = len(SECTIONS) + (path is not None)
    sections: dict[str, Section] = {}
    with in_background(lambda: {title: _section(definition, title) for title in ALGEBRAIC}) as algebraic:
        for title in (title for title in SECTIONS if title not in ALGEBRAIC):
            tell(len(sections), steps, title)
            sections[title] = _section(definition, title)
        tell(len(sections), steps, "; ".join(ALGEBRAIC))
        sections |= algebraic()
    finished = Report(definition, tuple(sections[title] for title in SECTIONS))
    if path is not None:
        tell(len(SECTIONS), steps, "Writing")
        finished.save(path)
    return finished


def _section(definition: Definition, title: str) -> Section:
    section = Section(title)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            SECTIONS[title](definition, section)
        except CompartmlError as error:
            section.reason = reason(error)
        except Exception as error:  # our own fault, which should not cost the reader the other sections
            section.reason = f"compartml failed here, through a fault of its own ({error!r})."
    if section.reason:
        section.blocks.append(
            Paragraph(f"{'The rest' if section.blocks else 'This part'} is left out. {section.reason}")
        )
    said = dict.fromkeys(str(warning.message) for warning in caught if warning.category is UserWarning)
    section.blocks = [in_print(definition, block) for block in (*section.blocks, *map(Caveat, said))]
    section.finding = section.finding and in_print(definition, (*parts(section.finding), section.condition))
    return section
