"""The options of the commands about reproduction numbers."""

import click

from compartml.cli.options import NUMBER

at_option = click.option(
    "--at", type=NUMBER, metavar="T", help="Hold the inputs of a time-varying model as they are at time T."
)
of_option = click.option(
    "--of",
    default="R0",
    metavar="Q",
    help="R0 (the default), R0[strain], R0_basic, type_number[population], invasion[strain], endemic(I), "
    "a quantity, or an expression in those.",
)
