"""Markdown tables, printed as they grow, and kept so that they can replace those of a page."""

import re

_tables = []


def table(*heads):
    _tables.append([])
    print()
    row(*heads)
    row(*["---"] * len(heads))


def row(*cells):
    _tables[-1].append(f"| {' | '.join(map(str, cells))} |\n")
    print(_tables[-1][-1], end="", flush=True)


def update(page):
    """Each table takes the place of the one with the same first row."""
    text = page.read_text(encoding="utf-8")
    for lines in _tables:
        text = re.sub(rf"{re.escape(lines[0])}(?:\|.*\n)+", "".join(lines), text)
    page.write_text(text, encoding="utf-8")
