"""The options of commands that solve a model over time."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import click

from compartml.cli.options import NUMBER, POSITIVE

_MOST_POINTS = 10_000_000
_OPTIONS = (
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
    click.option("--rtol", type=POSITIVE, help="Relative tolerance.  [default: 1e-8]"),
    click.option("--atol", type=POSITIVE, help="Absolute tolerance.  [default: 1e-10]"),
    click.option("--max-steps", type=POSITIVE, metavar="N", help="Give up after so many steps."),
    click.option(
        "--backend", type=click.Choice(["c", "numpy"]), help="By default c, unless there is no compiler."
    ),
)


def with_solver(function: Callable[..., Any]) -> Callable[..., Any]:
    """Pass the command `times`, and `solver`: the keywords for the options that were given."""

    @functools.wraps(function)
    def run(until: float, start: float, points: int, **others: Any) -> Any:
        import numpy as np

        if until <= start:
            raise click.BadParameter(f"It must be after the start, {start:g}.", param_hint="'--until'")
        given = {name: others.pop(name) for name in ("rtol", "atol", "max_steps", "backend")}
        solver = {name: value for name, value in given.items() if value is not None}
        # Multiplying first gives 0.3, where linspace gives 0.30000000000000004.
        times = np.append(start + (until - start) * np.arange(points - 1) / (points - 1), until)
        return function(times=times, solver={"start": start, **solver}, **others)

    return functools.reduce(lambda command, option: option(command), reversed(_OPTIONS), run)
