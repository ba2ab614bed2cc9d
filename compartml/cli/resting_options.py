"""The options of the commands that look for equilibria."""

import click

from compartml.cli.options import NUMBER, Decorator

against_option = click.option(
    "--against",
    type=click.Choice(["parameter", "R0"], case_sensitive=False),
    default="parameter",
    metavar="[parameter|R0]",
    help="What the plot has on its axes.  [default: parameter]",
)


def budget_option(default: float, purpose: str) -> Decorator:
    return click.option(
        "--budget", type=NUMBER, default=f"{default:g}", metavar="SECONDS", show_default=True, help=purpose
    )
