"""Well-posedness, for people to read."""

from collections.abc import Iterator, Mapping, Sequence

from compartml.analysis.wellposedness.findings import Boundary, Status, Total
from compartml.language.algebra import ZERO, add
from compartml.language.expression import Binary, Ref
from compartml.render.document import (
    Block,
    Bullets,
    Caveat,
    Document,
    Equations,
    Heading,
    Inline,
    Line,
    Math,
    Name,
    Paragraph,
    joined,
)

_MOST_LISTED = 12
_AT_VALUES = ", at these parameter values"


def document(
    positivity: Status,
    region: Status,
    boundaries: Sequence[Boundary],
    totals: Sequence[Total],
    caveats: Sequence[str],
) -> Document:
    is_local = positivity == "proved" and any(each.status != "proved" for each in boundaries)
    return [
        Heading(f"Positivity: {positivity}" + (" inside the invariant region" if is_local else ""), 2),
        *_positivity(positivity, boundaries),
        Heading(f"Invariant region: {region}", 2),
        *_region(totals[:_MOST_LISTED]),
        *([Paragraph(f"There are {len(totals)} totals in all.")] if len(totals) > _MOST_LISTED else []),
        *(
            []
            if "proved" in (positivity, region)
            else [Caveat("These bounds assume that no compartment is negative.")]
        ),
        *map(Caveat, caveats),
    ]


def _positivity(status: Status, boundaries: Sequence[Boundary]) -> Iterator[Block]:
    if inside := [each for each in boundaries if each.inside_region]:
        safe = f" cannot become negative{_AT_VALUES}. Beyond them:"
        yield Paragraph(("While the totals keep the bounds below, ", *_names(inside), safe))
    elif status == "proved":
        yield Paragraph(
            "No compartment can become negative: where it is empty, its derivative is at least zero."
        )
        shown = [each for each in boundaries if each.event is None]
        if len(shown) <= _MOST_LISTED and all(each.formula for each in shown):
            rows = [(Name(f"{each.compartment}'"), Math(each.formula)) for each in shown]
            yield Equations(rows, [("where ", Name(each.compartment), " = 0") for each in shown])
    faults = [_refutation(each) for each in boundaries if each.status == "refuted"]
    if faults:
        yield Bullets(faults[:_MOST_LISTED])
    if open_ones := [each for each in boundaries if each.status == "undecided"]:
        yield Caveat(("Neither a proof nor a counterexample was found for ", *_names(open_ones), "."))
    if conditions := list(dict.fromkeys(c for each in boundaries for c in each.conditions))[:_MOST_LISTED]:
        needs = joined((Math(Binary(">=", condition, ZERO)) for condition in conditions), ", ")
        yield Caveat(("The proof needs ", *needs, ". These values meet that; the ranges do not ensure it."))
    if special := [each for each in boundaries if each.at_values]:
        yield Caveat(("For ", *_names(special), " the proof is for these parameter values only."))


def _names(boundaries: Sequence[Boundary]) -> tuple[Inline, ...]:
    names: list[Line] = [
        (Name(each.compartment), f" at the event {each.event}" if each.event else "")
        for each in boundaries[:_MOST_LISTED]
    ]
    more = len(boundaries) - len(names)
    return joined([*names, *([f"and {more} more"] if more else [])], ", ")


def _point(point: Mapping[str, float]) -> tuple[Inline, ...]:
    shown = joined(((Name(name), " = ", size) for name, size in list(point.items())[:_MOST_LISTED]), ", ")
    if len(point) > _MOST_LISTED:
        return (*shown, ", ... (`--json` has the whole point)")
    return (*shown, " and all other compartments are empty")


def _refutation(boundary: Boundary) -> Line:
    name, where = Name(boundary.compartment), _point(boundary.point)
    if boundary.event:
        return (f"The event {boundary.event} leaves ", name, " = ", boundary.rate, " if ", *where, ".")
    slope = Name(f"{boundary.compartment}'")
    return (name, " can become negative: ", slope, " = ", boundary.rate, " where ", *where, ".")


def _region(totals: Sequence[Total]) -> Iterator[Block]:
    known = [total for total in totals if total.equation is not None]
    if known:
        rows = [(Name(f"{total.name}'"), Math(total.equation)) for total in known]
        yield Equations(rows, [_meaning(total) for total in known])
    if any(total.trend == "bounded" for total in totals):
        yield Paragraph("A solution that starts within these bounds stays within them:")
    covered = {member for total in totals if total.status == "proved" for member in total.members}
    yield Bullets([_trend(t) for t in totals if t.status == "proved" or not covered.issuperset(t.members)])


def _meaning(total: Total) -> Line:
    if total.members == (total.name,) or len(total.members) > _MOST_LISTED:
        return None
    return (Name(total.name), " = ", Math(total.weighted or add(map(Ref, total.members))))


def _trend(total: Total) -> Line:
    name, scope = Name(total.name), _AT_VALUES if total.at_values else ""
    if total.trend == "bounded":
        sizes: list[Line] = [Math(total.bound)] if total.bound is not None else []
        sizes += [total.limit] if total.limit is not None else []
        if total.limit == 0:
            return (name, f" dies out{_AT_VALUES}.")
        return (name, " ≤ ", *joined(sizes, " = "), f"{scope}.")
    if total.trend == "unbounded":
        return (name, " grows without bound from the state where ", *_point(total.point), ".")
    if total.trend == "unknown":
        return ("No bound was found for ", name, ".")
    return (name, f" {'is constant' if total.trend == 'constant' else 'never increases'}{scope}.")
