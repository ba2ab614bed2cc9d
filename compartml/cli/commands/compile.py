from pathlib import Path

import click

from compartml.cli.options import examples, with_model
from compartml.cli.output import Output, with_output
from compartml.model import Model


@click.command(epilog=examples("compartml compile aldila2022 -o solvers"))
@with_model
@click.option(
    "-o",
    "--output",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    required=True,
    metavar="DIR",
    help="The folder to write to.",
)
@click.option("--target", type=click.Choice(["numpy", "c"]), help="By default, both.")
@with_output(latex=False, file=False)
def command(model: Model, folder: Path, target: str | None, output: Output) -> None:
    """Write standalone numpy and C solvers.

    NAME.py needs only numpy and scipy. NAME.c and NAME.h need only libm, and are also built into a library.
    """
    paths = [str(path) for path in model.compile(folder, target=target)]
    output.emit_facts({"files": paths}, "\n".join(f"Wrote {path}" for path in paths))
