"""The list of equilibria, for people."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import sympy

from compartml.analysis.equilibria.rests import Continuum, Interval
from compartml.analysis.equilibria.result import Equilibria, Equilibrium, Total
from compartml.analysis.equilibria.symbolic_view import symbolic_blocks
from compartml.render.document import (
    Block,
    Caveat,
    Document,
    Equations,
    Line,
    Math,
    Name,
    Paragraph,
    Table,
    joined,
)
from compartml.render.numbers import format_number, rounded
from compartml.support.errors import AnalysisError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIDE_BY_SIDE = 4
_MOST_ROWS = 40
_MOST_EIGENVALUES = 12
_MOST_IN_A_TOTAL = 12


def equilibria_document(result: Equilibria) -> Document:
    has_numbers = result.equilibria or result.complete or not result.symbolic
    blocks: list[Block] = [Paragraph(_summary(result))] if has_numbers else []
    if result.totals:
        sums = joined(map(_total, result.totals[:_MOST_IN_A_TOTAL]), "; ")
        more = "; and others" if len(result.totals) > _MOST_IN_A_TOTAL else ""
        blocks.append(Paragraph(("Conserved, and so without an eigenvalue: ", *sums, more + ".")))
    for first in range(0, len(result), _SIDE_BY_SIDE):
        blocks += _tables(result.equilibria[first : first + _SIDE_BY_SIDE])
    for each in result:
        blocks += _continuum(each.name, each.continuum) if each.continuum else ()
    blocks += map(Caveat, result.caveats)
    if result.symbolic and result.symbolic.forms:
        blocks += symbolic_blocks(result.symbolic, bool(has_numbers))
    return blocks


def _summary(result: Equilibria) -> str:
    continua = sum(bool(each.continuum) for each in result)
    counts = (
        (len(result) - continua, "equilibrium", "equilibria"),
        (continua, "continuum of equilibria", "continua of equilibria"),
    )
    parts = [f"{count} non-negative {one if count == 1 else many}" for count, one, many in counts if count]
    found = " and ".join(parts) or "no non-negative equilibrium"
    if not result.complete:
        return f"A numeric search found {found}."
    return f"The model has {found}." + (" Exact elimination proves that there is no other." if parts else "")


def _total(total: Total) -> Line:
    terms: list[Line] = []
    for name, weight in total.weights.items():
        size = format_number(abs(weight))
        terms.append((" - " if weight < 0 else " + ", "" if size == "1" else f"{size} ", Name(name)))
    shown = terms if len(terms) <= _MOST_IN_A_TOTAL else [*terms[:2], " + ...", terms[-1]]
    return (*joined(shown, "")[1:], " = ", total.value)


def _tables(equilibria: Sequence[Equilibrium]) -> Iterator[Block]:
    header, names = [each.name for each in equilibria], list(equilibria[0].state)
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(name if len(names) <= _MOST_ROWS else name.partition("[")[0], []).append(name)
    rows: list[list[Line]] = [
        [Name(name), *(_known(sum(each.state[x] for x in members)) for each in equilibria)]
        for name, members in groups.items()
    ]
    rows.append(["Stability", *(each.stability for each in equilibria)])
    rows.append(["Residual", *(rounded(each.residual, 1) for each in equilibria)])
    yield Table(
        ["", *header], rows, "Summed over the strata; `--json` has each." if len(groups) < len(names) else ""
    )
    spectra = [[_eigenvalue(z) for z in each.eigenvalues if z.imag >= 0] for each in equilibria]
    count = max(map(len, spectra))
    rows = [
        [k + 1, *(own[k] if k < len(own) else None for own in spectra)]
        for k in range(min(count, _MOST_EIGENVALUES))
    ]
    if rows:
        yield Table(["", *header], rows, "Eigenvalues" if count == len(rows) else "Leading eigenvalues")


def _known(value: float) -> float | None:
    return None if math.isnan(value) else value


def _eigenvalue(value: complex) -> Line:
    return (value.real, " ± ", value.imag, "i") if value.imag else value.real


def _continuum(name: str, continuum: Continuum) -> Iterator[Block]:
    opening = f"The {name} state above is one member of a continuum of dimension {continuum.dimension}"
    if not continuum.free:
        yield Paragraph(f"{opening}. Where a solution ends on it depends on the start.")
        return
    free = joined(map(Name, continuum.free), ", ")
    extent = (
        f" lies {_between(continuum.extent)}"
        if continuum.extent
        else " are free, so long as nothing is negative"
    )
    yield Paragraph((f"{opening}, on which ", *free, extent, ":" if continuum.relations else "."))
    if continuum.relations:
        yield Equations(
            [(Name(key), Math(_in_decimals(value))) for key, value in continuum.relations.items()]
        )
    if continuum.attracting:
        where = f" lies {_between(continuum.attracting)}. Where a solution ends on it depends on the start."
        yield Paragraph(("Nearby states come to rest on the continuum where ", *free, where))


def _in_decimals(relation: sympy.Expr) -> sympy.Expr:
    """To the digits of the table."""
    numbers = (x for x in relation.atoms(sympy.Number) if not x.is_Integer)
    return relation.xreplace({x: sympy.Float(format_number(float(x))) for x in numbers})


def _between(intervals: Sequence[Interval]) -> str:
    ends = (
        (format_number(low), None if math.isinf(high) else format_number(high)) for low, high in intervals
    )
    return " or ".join(f"between {low} and {high}" if high else f"above {low}" for low, high in ends)


def spectrum_figure(result: Equilibria) -> Figure:
    """The axes are logarithmic away from zero, as demography is often far slower than infection."""
    from compartml.render import plots

    values = [z for each in result for z in each.eigenvalues]
    if not any(values):
        raise AnalysisError("There are no eigenvalues to draw.")
    with plots.new_figure(size=(7.8, 3.9)) as (figure, axes):
        axes.axhline(0, color=plots.GREY, linewidth=0.6)
        axes.axvline(0, color=plots.INK, linewidth=0.8)
        for k, each in enumerate(result):
            color = plots.COLORS[k % len(plots.COLORS)]
            style = {
                "marker": "os^Dv"[k % 5],
                "color": color,
                "markerfacecolor": color if each.stable else "none",
            }
            parts = [z.real for z in each.eigenvalues], [z.imag for z in each.eigenvalues]
            axes.plot(*parts, linestyle="", label=plots.plain(f"{each.name} ({each.stability})"), **style)
        for axis, set_scale, sizes in (
            (axes.xaxis, axes.set_xscale, [abs(z.real) for z in values if z.real]),
            (axes.yaxis, axes.set_yscale, [abs(z.imag) for z in values if z.imag]),
        ):
            if sizes and max(sizes) > 100 * min(sizes):
                low, high = math.floor(math.log10(min(sizes))), math.ceil(math.log10(max(sizes)))
                stride = math.ceil((high - low + 1) / 4)
                set_scale("symlog", linthresh=10.0**low, linscale=stride / 2)
                powers = [10.0**power for power in range(low, high + 1, stride)]
                limits = axis.get_data_interval()
                axis.set_ticks(
                    [x for x in (0, *powers, *(-x for x in powers)) if 3 * limits[0] <= x <= 3 * limits[1]]
                )
        axes.autoscale()
        axes.set(xlabel="Real part", ylabel="Imaginary part")
        plots.legend(figure)
    return figure
