"""The options of the commands that look for equilibria."""

import click

from compartml.cli.options import NUMBER, Decorator

at_option = click.option(
    "--at", type=NUMBER, metavar="T", help="Hold inputs that change with time as they are at time T."
)


def budget_option(default: float, purpose: str) -> Decorator:
    return click.option(
        "--budget", type=NUMBER, default=default, metavar="SECONDS", show_default=True, help=purpose
    )
