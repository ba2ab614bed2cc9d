import itertools
import math
from typing import Any

import click

from compartml.cli.options import Vary, examples, parse_setting, split_list, vary_option, with_model
from compartml.cli.output import Output, with_output
from compartml.cli.solver_options import with_solver
from compartml.model import Model
from compartml.support.errors import InputError

_DEFAULT_COUNT = 5
_MOST_RUNS = 100_000


@click.command(
    epilog=examples(
        "compartml simulate aldila2022 --until 1000 --plot curves.png",
        "compartml simulate handari2023 --until 5000 --vary q=0:0.3:7 --plot family.png",
        "compartml simulate sir --until 200 --initial S=990,I=10 --initial S=600,I=100 --plot phase.png",
    )
)
@with_model
@with_solver
@vary_option(help="A run for each of N values (5 by default). Repeat it for a grid.")
@click.option(
    "--initial",
    "starts",
    multiple=True,
    metavar="X=A,Y=B",
    help="Start from these values. Repeat it for a phase portrait.",
)
@click.option("--draw", default="", metavar="X,Y", help="Plot only these against time.")
@click.option("--phase", default="", metavar="X,Y", help="Plot Y against X.")
@click.option("--log", is_flag=True, help="Plot against time on a logarithmic scale.")
@with_output(plot=True, tabular=True)
def command(
    model: Model,
    times: Any,
    solver: dict[str, Any],
    vary: tuple[Vary, ...],
    starts: tuple[str, ...],
    draw: str,
    phase: str,
    log: bool,
    output: Output,
) -> None:
    """Solve a model over time.

    Prints a summary; piped, or with -o, the whole table: t, the compartments, the outputs.
    """
    axes = _phase_axes(phase, draw, log, output)
    settings = [_read_start(model, text) for text in starts]
    if len(settings) == 1:
        model, settings = model.with_values(settings[0]), []
    result: Any
    if vary or settings:
        result = model.ensemble(times, _grid(model, vary, settings), **solver)
    else:
        result = model.simulate(times, **solver)
    if settings and not (axes or draw or log):
        axes = _first_two(model, settings)
    for name in (*axes, *split_list(draw)):
        result[name]  # a slip is reported before any file is written
    output.emit(result, lambda: result.plot_phase(*axes) if axes else result.plot(split_list(draw), log=log))
    if getattr(result, "failures", None):
        raise SystemExit(1)


def _phase_axes(phase: str, draw: str, log: bool, output: Output) -> list[str]:
    if (phase or draw or log) and not output.plot:
        raise click.UsageError("--draw, --phase and --log need --plot FILE.")
    if phase and (draw or log):
        raise click.UsageError("--phase cannot go with --draw or --log, which plot against time.")
    if phase and len(split_list(phase)) != 2:
        raise click.UsageError("--phase takes two names, as in --phase S,I.")
    return split_list(phase)


def _read_start(model: Model, text: str) -> dict[str, str]:
    values = {name.replace(" ", ""): value for name, value in map(parse_setting, split_list(text))}
    parameters = {name.partition("[")[0] for name in model.parameters}
    if wrong := [name for name in values if name.partition("[")[0] in parameters]:
        raise InputError(
            f"--initial takes compartments, and `{wrong[0]}` is a parameter. Use --set or --vary."
        )
    return values


def _first_two(model: Model, settings: list[dict[str, str]]) -> list[str]:
    """The first two compartments that the starts name, or that the model has."""
    names = list(dict.fromkeys([*itertools.chain(*settings), *model.compartments]))
    if len(names) < 2:
        return []
    return names[:2] if len(set(itertools.chain(*settings))) > 1 else names[1::-1]


def _grid(model: Model, vary: tuple[Vary, ...], settings: list[dict[str, str]]) -> dict[str, list[float]]:
    """Every start with every combination of the varied values."""
    if math.prod(each.count or _DEFAULT_COUNT for each in vary) * max(1, len(settings)) > _MOST_RUNS:
        raise InputError(f"That is more than {_MOST_RUNS:,} runs. `compartml sweep` is made for so many.")
    for each, end in itertools.product(vary, ("low", "high")):
        model.with_values({each.name: getattr(each, end)})  # refuses a value outside the parameter's range
    named = set(itertools.chain(*settings))
    if twice := [each.name for each in vary if each.name in named]:
        raise InputError(f"`{twice[0]}` is given by both --vary and --initial.")
    elements = [name for name in model.compartments if {name, name.partition("[")[0]} & named]
    initials = [model.with_values(values).initial for values in settings]
    starts = [{name: initial[name] for name in elements} for initial in initials] or [{}]
    choices = [
        [{each.name: float(f"{value:.15g}")} for value in each.values(_DEFAULT_COUNT)] for each in vary
    ]
    runs = [
        {k: v for part in parts for k, v in part.items()} for parts in itertools.product(*choices, starts)
    ]
    return {name: [run[name] for run in runs] for name in runs[0]}
