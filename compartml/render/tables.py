"""Fitting a table's columns on a page of fixed width."""

from collections.abc import Sequence

from compartml.render.document import Table
from compartml.render.numbers import is_number

GAP = 2


def numeric_columns(table: Table) -> list[bool]:
    """Whether each column is mostly numbers, and so is set flush right."""
    columns = ([row[k] for row in table.rows if row[k] not in (None, "")] for k in range(len(table.columns)))
    return [2 * sum(map(is_number, column)) > len(column) for column in columns]


def panels(natural: Sequence[int], least: Sequence[int], available: int) -> list[dict[int, int]]:
    """Column widths by column number, for each of the tables that a wide one is split into.

    A column narrows from its `natural` to its `least` width first. Every panel repeats the first column.
    """
    groups = [[0]]
    for column in range(1, len(natural)):
        if len(groups[-1]) > 1 and sum(least[k] + GAP for k in groups[-1]) + least[column] > available:
            groups.append([0])
        groups[-1].append(column)
    return [_narrowed({k: natural[k] for k in group}, least, available) for group in groups]


def _narrowed(widths: dict[int, int], least: Sequence[int], available: int) -> dict[int, int]:
    room = available - GAP * (len(widths) - 1)
    for cap in range(min(max(widths.values()), available), 0, -1):
        capped = {k: min(width, max(cap, least[k])) for k, width in widths.items()}
        if sum(capped.values()) <= room:
            return capped
    return {k: min(width, least[k]) for k, width in widths.items()}
