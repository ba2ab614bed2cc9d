import shlex

import click

from compartml.cli.options import MODEL, examples
from compartml.cli.output import Output, with_output


@click.command(epilog=examples("compartml new my_model", "compartml new my_malaria --from ross_macdonald"))
@click.argument("name")
@click.option("--from", "origin", type=MODEL, default="seir", show_default=True, help="The model to copy.")
@with_output(latex=False, file=False)
def command(name: str, origin: str, output: Output) -> None:
    """Start a model file, NAME.cmp.

    An existing file is never overwritten.
    """
    from compartml.publishing.library import start_file

    path = start_file(name, origin)
    output.emit_facts(
        {"path": path}, f"Wrote {path}. Edit it, then run: compartml check {shlex.quote(str(path))}"
    )
