"""Phrases that many messages share."""

from collections.abc import Iterable


def listed(names: Iterable[str], most: int = 6) -> str:
    """As in `S`, `I` and `R`, cut short after `most` names."""
    quoted = [f"`{name}`" for name in names]
    if len(quoted) > most:
        quoted[most - 1 :] = [f"{len(quoted) - most + 1} more"]
    return " and ".join(filter(None, (", ".join(quoted[:-1]), *quoted[-1:])))
