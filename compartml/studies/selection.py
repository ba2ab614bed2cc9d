"""The parameters that a user picks for a study, each with the range that they may give it."""

import math
from collections.abc import Iterable, Mapping, Sequence

from compartml.analysis.ranges import Range, declares_range
from compartml.language.definition import Definition
from compartml.language.values import bounds
from compartml.support.errors import InputError
from compartml.support.suggest import suggestion

Choices = str | Sequence[str] | Mapping[str, Range | None]


def chosen_ranges(
    definition: Definition, choices: Choices, allowed: Iterable[str], what: str
) -> dict[str, Range | None]:
    """By element, where a stratified name stands for all of its own. `what` describes the `allowed` names."""
    elements = {name: definition.element_names(name) for name in allowed}
    elements |= {element: [element] for group in list(elements.values()) for element in group}
    if not isinstance(choices, Mapping):
        choices = dict.fromkeys([choices] if isinstance(choices, str) else choices)
    chosen: dict[str, Range | None] = {}
    for name, given in choices.items():
        if (written := str(name).replace(" ", "")) not in elements:
            raise InputError(f"`{name}` is not {what} of this model. {suggestion(written, elements)}".strip())
        for element in elements[written]:
            chosen[element] = None if given is None else _checked(definition, element, given)
    return chosen


def _checked(definition: Definition, name: str, given: Range) -> Range:
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise InputError(f"The range of `{name}` must be two numbers, the lower first, not {given!r}.")
    least, most = bounds(definition, name)
    if declares_range(definition, name) and not least <= low < high <= most:
        raise InputError(
            f"{low:g} to {high:g} goes outside the declared range of `{name}`, {least:g} to {most:g}."
        )
    return low, high
