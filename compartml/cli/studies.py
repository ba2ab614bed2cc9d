"""What `fit` and `optimize` share: parameters named with a range, and results saved as models."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from compartml.cli.console import note
from compartml.cli.options import Decorator, parse_vary, split_list
from compartml.cli.output import RESULT_SUFFIXES, Output, file_option
from compartml.support.errors import InputError

Ranges = dict[str, tuple[float, float] | None]
_MODEL_SUFFIX = ".cmp"


def read_ranges(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> Ranges:
    """A callback for a repeatable option whose values are like `a`, `a,b` or `a=0:1`."""
    ranges: Ranges = {}
    for item in (item for text in texts for item in split_list(text)):
        if "=" in item and item.count(":") != 1:
            raise click.BadParameter(
                f"Expected NAME or NAME=LOW:HIGH, not {item!r}. One value goes in --set."
            )
        try:
            vary = parse_vary(item)
        except InputError as error:
            raise click.BadParameter(str(error)) from error
        ranges[vary.name] = None if vary.low is None or vary.high is None else (vary.low, vary.high)
    return ranges


def result_or_model_option(what: str) -> Decorator:
    """Add -o, which also takes a model file, and pass the command `path`."""
    text = f"Write {what} as a {_MODEL_SUFFIX} file, or the result as {', '.join(RESULT_SUFFIXES)}."
    return file_option(_MODEL_SUFFIX, *RESULT_SUFFIXES, help=text)


def is_model_file(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() == _MODEL_SUFFIX


def emit_or_save(result: Any, output: Output, path: Path | None) -> None:
    """A result that is saved as a model is printed too."""
    if is_model_file(path):
        result.save(path)
        note(f"Wrote {path}")
    replace(output, path=None if is_model_file(path) else path).emit(result)
