"""The C functions and sizes that are particular to one model. The templates ask for those that they need."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from compartml.backends.c.functions import Workshop
from compartml.backends.c.kinks import Kinks
from compartml.backends.c.printing import LanePrinter, Printer, SpanPrinter
from compartml.backends.c.probes import Partials, known_time, with_jacobian, with_probes
from compartml.backends.c.series import NoSeries, Series, SeriesPrinter
from compartml.backends.c.words import RESERVED
from compartml.backends.drawing import drawn_from
from compartml.backends.lowering import lower
from compartml.backends.program import Block, Level, Program, needed
from compartml.backends.regrowth import divisors, regrowing_groups
from compartml.backends.tangents import Tangent, tangent
from compartml.backends.thresholds import MOST_IN_LANES, MOST_RECURRENCES, SMALL
from compartml.language.definition import Definition
from compartml.language.expression import Call, Expr, Ref, Time, walk

_SPARSE_STIFF_COST = 40


@dataclass(frozen=True)
class Side:
    """How the switches from `first` up to `stop` are read off their arguments."""

    first: int
    stop: int
    kind: str
    knots: str | None


class CModel:
    def __init__(self, definition: Definition, lowered: Program | None = None) -> None:
        self.definition = definition
        self.program = program = with_probes(lowered or lower(definition, RESERVED))
        self.workshop = Workshop(program.size("c"))
        self.states = program.size("y")
        self.sides = list(self._sides())
        timed = [switch for switch in program.switches if switch.level == Level.TIME]
        self.switches = program.size("g")
        self.time_switches = self.sides[len(timed) - 1].stop if timed else 0
        self.searches = any(known_time(program, switch) is None for switch in timed)
        self.clocks = [number for number, action in enumerate(program.actions) for _ in action.times]
        self.drawn = drawn_from(program)
        self.per_step = [program.variables[name] for name in program.per_step]
        self.row_length = -(-self.states // 4) * 4  # so that loops over a row can be vectorised
        self.groups = [tuple(map(int, group)) for group in regrowing_groups(definition)]
        self.divisors = divisors(definition)
        self.is_small = self.states <= SMALL
        self.suits_lanes = self.switches == self.time_switches and self.states <= MOST_IN_LANES

    def _sides(self) -> Iterable[Side]:
        first = 0
        for switch in self.program.switches:
            stop = first + self.program.variables[switch.target.name].size
            yield Side(first, stop, switch.kind, switch.knots)
            first = stop

    @property
    def divisor_table(self) -> tuple[list[int], list[int]]:
        """The members of all divisors in one list, and where each divisor starts in it."""
        starts = itertools.accumulate(map(len, self.divisors), initial=0)
        return [member for members in self.divisors for member in members], list(starts)

    def switch_text(self, position: int) -> str:
        """The model's own words for the switch at `position`."""
        places = zip(self.program.switches, self.sides, strict=True)
        return next((switch.text for switch, side in places if side.first <= position < side.stop), "")

    @cached_property
    def _rates(self) -> list[Block]:
        return self.program.with_terms(self.program.rates, Level.TIME)

    @cached_property
    def is_autonomous(self) -> bool:
        return not any(isinstance(node, Time) for _, value in self._rate_values() for node in walk(value))

    @cached_property
    def work(self) -> int:
        """Roughly the operations in one stage of a step."""
        return 8 * self.states + sum(
            turns * len(list(walk(value))) // 2 for turns, value in self._rate_values()
        )

    def _rate_values(self) -> Iterable[tuple[int, Expr]]:
        return (
            (block.loop.turns, statement.value) for block in self._rates for statement in block.statements
        )

    def stiff_cost(self, sparse: bool) -> int:
        """Roughly how many explicit steps take as long as one stiff step."""
        if sparse:
            return _SPARSE_STIFF_COST
        columns = 0 if self.has_plain_jacobian else 2 * self.states * self.work
        return 3 + (self.states**3 // 4 + 18 * self.states**2 + columns) // (6 * self.work)

    @cached_property
    def has_plain_jacobian(self) -> bool:
        is_looped = any(block.loop.counters for block in self._rates)
        return self.is_small and not is_looped and not any(state.shape for state in self.program.stored("y"))

    @cached_property
    def _sensitivity(self) -> Tangent:
        return tangent(self.program, ("y", "c"), "d_")

    def function(self, head: str, *stores: str) -> str:
        """The function that fills `stores`. Those named `d_...` hold a derivative in each lane, and those
        named `v_...` one along a direction of time and the state."""
        program, wide = self.program, set()
        if any(store.removeprefix("v_").startswith("d_") for store in stores):
            program, wide = self._sensitivity.program, {"d_t", *self._sensitivity.names.values()}
        if any(store.startswith("v_") for store in stores):
            along = tangent(program, ("y",), "v_")
            program, wide = along.program, wide | {along.names[name] for name in wide if name in along.names}
        if "jacobian" in stores:
            program = with_jacobian(program)
        blocks = _filling(program, (*program.rates, *program.outputs), stores)
        return self.workshop.function(head, blocks, LanePrinter(program, self.workshop.helpers, wide))

    def plain_function(self, head: str, blocks: Sequence[Block]) -> str:
        return self.workshop.function(head, blocks, Printer(self.program, self.workshop.helpers))

    def prepare(self, head: str, store: str) -> str:
        """The function that works out the hoisted terms, or their derivatives."""
        program = self.program if store == "c" else self._sensitivity.program
        switches = {switch.target.name for switch in program.switches}
        blocks = [
            replace(block, statements=kept)
            for block in program.terms
            if (kept := tuple(s for s in block.statements if program.variables[s.target.name].store == store))
            and block.writes.isdisjoint(switches)
        ]
        wide = () if store == "c" else set(self._sensitivity.names.values())
        return self.workshop.function(head, blocks, LanePrinter(program, self.workshop.helpers, wide))

    def action(self, head: str, number: int, prefix: str = "") -> str:
        program = self._sensitivity.program if prefix else self.program
        wide = {"d_t", *self._sensitivity.names.values()} if prefix else ()
        blocks = _filling(program, program.actions[number].blocks, (f"{prefix}y_next", f"{prefix}c_next"))
        return self.workshop.function(head, blocks, LanePrinter(program, self.workshop.helpers, wide))

    def rates_in_lanes(self, head: str) -> str:
        return self.workshop.function(head, self._rates, self._printer(self.program, in_lanes=True))

    @cached_property
    def kinks(self) -> Kinks:
        return Kinks(self.program, self._rates)

    def signature(self, head: str, in_lanes: bool) -> str:
        return self.workshop.function(head, self.kinks.blocks, self._printer(self.kinks.program, in_lanes))

    def _printer(self, program: Program, in_lanes: bool) -> Printer:
        wide = {"t", *program.variables} - set(program.tables) if in_lanes else ()
        return LanePrinter(program, self.workshop.helpers, wide)

    @cached_property
    def series(self) -> Series | None:
        """None if the Taylor method does not apply, or would take too long to compile."""
        if not self.has_plain_jacobian or self.switches > self.time_switches:
            return None
        try:
            found = Series(self.program, self._rates, self.row_length)
        except NoSeries:
            return None
        return found if found.recurrences <= MOST_RECURRENCES else None

    def expansion(self, head: str, series: Series, in_lanes: bool) -> str:
        wide = {"t", *series.program.variables} if in_lanes else ()
        printer = SeriesPrinter(series.program, self.workshop.helpers, wide)
        return self.workshop.function(head, series.blocks, printer, unroll=True)

    def spans(self, head: str) -> str:
        """The function that bounds the argument of each switch in time."""
        program = self.program
        names = {variable.name for variable in program.stored("g") if variable.offset < self.time_switches}
        blocks = program.with_terms(needed(program.outputs, names), Level.TIME)
        wide = {"t", *(name for block in blocks for name in block.writes)}
        return self.workshop.function(head, blocks, SpanPrinter(program, self.workshop.helpers, wide))

    @cached_property
    def partials(self) -> Partials:
        return Partials(self.program)

    def sparse_jacobian(self, head: str) -> str:
        program = self.partials.program
        blocks = program.with_terms(self.partials.blocks, Level.TIME)
        return self.workshop.function(head, blocks, _EntryPrinter(program, self.workshop.helpers))


def _filling(program: Program, blocks: Iterable[Block], stores: Sequence[str]) -> list[Block]:
    names = (variable.name for store in stores for variable in program.stored(store))
    return program.with_terms(needed(blocks, names), Level.TIME)


class _EntryPrinter(Printer):
    def update(self, place: str, operator: str, target: Ref, expr: Expr) -> str:
        if target == Partials.SINK and isinstance(expr, Call):
            return self.call("put", target.name, *map(self.code, expr.arguments)).text + ";"
        return super().update(place, operator, target, expr)
