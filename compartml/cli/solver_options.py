"""The options of commands that solve a model over time."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import click

from compartml.cli.options import NUMBER, POSITIVE, Decorator

_MOST_POINTS = 10_000_000
_TIMES = (
    click.option("--until", type=NUMBER, required=True, metavar="T", help="The last time."),
    click.option(
        "--start", type=NUMBER, default=0.0, metavar="T", help="The time of the initial values.  [default: 0]"
    ),
    click.option(
        "--points",
        type=click.IntRange(2, _MOST_POINTS),
        default=201,
        metavar="N",
        help="How many evenly spaced times, both ends included.  [default: 201]",
    ),
)
_ACCURACY = (
    click.option("--rtol", type=POSITIVE, help="Relative tolerance.  [default: 1e-8]"),
    click.option("--atol", type=POSITIVE, help="Absolute tolerance.  [default: 1e-10]"),
    click.option("--max-steps", type=POSITIVE, metavar="N", help="Give up after so many steps."),
    click.option(
        "--backend", type=click.Choice(["c", "numpy"]), help="By default c, unless there is no compiler."
    ),
)


def accuracy_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Pass the command `solver`: the keywords for those of the solver's options that were given."""

    @functools.wraps(function)
    def run(**others: Any) -> Any:
        given = {name: others.pop(name) for name in ("rtol", "atol", "max_steps", "backend")}
        return function(solver={name: value for name, value in given.items() if value is not None}, **others)

    return _with_options(run, _ACCURACY)


def with_solver(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `accuracy_options`, with `start` among the keywords, and pass the command `times` too."""

    @functools.wraps(function)
    def run(until: float, start: float, points: int, solver: dict[str, Any], **others: Any) -> Any:
        import numpy as np

        if until <= start:
            raise click.BadParameter(f"It must be after the start, {start:g}.", param_hint="'--until'")
        # Multiplying first gives 0.3, where linspace gives 0.30000000000000004.
        times = np.append(start + (until - start) * np.arange(points - 1) / (points - 1), until)
        return function(times=times, solver={"start": start, **solver}, **others)

    return _with_options(accuracy_options(run), _TIMES)


def _with_options(function: Callable[..., Any], options: Sequence[Decorator]) -> Callable[..., Any]:
    return functools.reduce(lambda command, option: option(command), reversed(options), function)
