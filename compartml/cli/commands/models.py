import click

from compartml.cli.options import examples
from compartml.cli.output import Output, with_output


@click.command(epilog=examples("compartml models"))
@with_output(latex=False, file=False)
def command(output: Output) -> None:
    """List the bundled models and mechanisms."""
    from compartml.publishing.library import library

    output.emit(library())
