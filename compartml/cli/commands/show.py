from dataclasses import replace
from pathlib import Path

import click

from compartml.cli.options import examples, with_model
from compartml.cli.output import (
    FIGURE_SUFFIXES,
    RESULT_SUFFIXES,
    Output,
    file_option,
    with_output,
    write_figure,
    write_file,
)
from compartml.model import Model


@click.command(
    epilog=examples(
        "compartml show aldila2022",
        "compartml show aldila2022 --plot diagram.svg",
        "compartml show aldila2022 --scenario hysteresis --flat -o copy.cmp",
    )
)
@with_model
@click.option("--flat", is_flag=True, help="Print one .cmp file, with extensions and mechanisms applied.")
@click.option("--dot", is_flag=True, help="Print the flow diagram as text for Graphviz.")
@with_output(file=False)
@file_option(
    *FIGURE_SUFFIXES,
    ".dot",
    flags=("--plot",),
    name="diagram",
    help="Draw the flow diagram to a .svg, .pdf, .png or .dot file.",
)
@file_option(
    *RESULT_SUFFIXES, ".cmp", ".dot", help="Write to a .cmp, .dot, .json, .tex, .html, .txt or .csv file."
)
def command(
    model: Model, flat: bool, dot: bool, diagram: Path | None, path: Path | None, output: Output
) -> None:
    """Show a model's equations, parameters and flow diagram."""
    suffix = path.suffix.lower() if path else None
    if flat + dot + output.latex > 1:
        raise click.UsageError("Choose one of --flat, --dot and --latex.")
    if path and (flat or dot) and suffix != (wanted := ".cmp" if flat else ".dot"):
        raise click.UsageError(f"With --{'flat' if flat else 'dot'}, {path} must end in {wanted}.")
    if diagram and diagram.suffix.lower() == ".dot":
        write_file(diagram, model.to_dot())
    elif diagram:
        write_figure(diagram, model.plot())
    if flat or dot or suffix in (".cmp", ".dot"):
        text = model.to_text() if flat or suffix == ".cmp" else model.to_dot()
        output.emit_text(text, path)
    else:
        replace(output, path=path).emit(model.show())
