"""Notes, warnings and progress, all on stderr."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from compartml.render.document import printable

_SECONDS_BETWEEN_LINES = 5.0

Update = Callable[..., None]


def note(text: str) -> None:
    click.echo("\n".join(map(printable, text.splitlines())), file=sys.stderr)


def warn(text: str) -> None:
    note(f"warning: {text}")


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Takes the place of `warnings.showwarning`, which would quote our source code."""
    warn(str(message))


@contextmanager
def progress(title: str) -> Iterator[Update]:
    """Yield `update(done, total, step="")`: a bar on a terminal, and a few plain lines in a log."""
    if not sys.stderr.isatty():
        yield _Log(title).update
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.fields[step]}", markup=False),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=None, step="")
        yield lambda done, total, step="": bar.update(task, completed=done, total=total, step=printable(step))


class _Log:
    """A line for each named step, and otherwise one every few seconds."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._step = ""
        self._last = time.monotonic()

    def update(self, done: int, total: int, step: str = "") -> None:
        if step != self._step or time.monotonic() - self._last >= _SECONDS_BETWEEN_LINES:
            note(f"{self._title}: {done}/{total} {step}".rstrip())
            self._step, self._last = step, time.monotonic()
