"""The command line: arguments in, one API call, rendering out."""

import click

from compartml.cli.frame import Frame
from compartml.cli.options import examples
from compartml.support.version import VERSION


@click.group(
    "compartml",
    cls=Frame,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=examples(
        "compartml r0 aldila2022",
        "compartml new my_model --from sir",
        "compartml report my_model.cmp -o report.html",
    ),
)
@click.version_option(VERSION, message="compartml %(version)s")
def main() -> None:
    """Describe a compartmental epidemic model once; get R0, its analysis and fast solvers.

    A MODEL is a .cmp file or the name of a bundled model. Every command has its own --help.
    """
