from pathlib import Path

import click

from compartml.cli.options import examples, with_model
from compartml.cli.output import Output, file_option, with_output
from compartml.model import Model


@click.command(epilog=examples("compartml export aldila2022 --scenario hysteresis -o aldila2022.xml"))
@with_model
@file_option(".xml", ".sbml", help="Write to a .xml or .sbml file, in place of printing.")
@with_output(latex=False, file=False)
def command(model: Model, path: Path | None, output: Output) -> None:
    """Write a model as SBML, Level 3 Version 2.

    Strata are spelled out. Claims, quantities and other scenarios than the chosen one are left out.
    """
    output.emit_text(model.to_sbml(), path)
