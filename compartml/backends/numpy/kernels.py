"""The functions of a generated module that come from the model: rates, switches, events and outputs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from compartml.backends.identifiers import Namer
from compartml.backends.numpy.functions import Body, Constants
from compartml.backends.numpy.layout import listing
from compartml.backends.numpy.printing import Dialect
from compartml.backends.program import Block, Level, Program, Statement, Switch, needed
from compartml.backends.tangents import change_of, jacobian
from compartml.language.algebra import ONE, ZERO, is_zero
from compartml.language.expression import Expr, Ref, Time, mentions_time, names_in


@dataclass(frozen=True)
class Function:
    signature: str
    doc: str
    lines: Sequence[str]


class Kernels:
    """With `converts`, the public functions take any sequence for `y` and `p`."""

    def __init__(self, program: Program, size: int, dialect: Dialect, converts: bool) -> None:
        self.program, self.size, self.dialect, self.converts = program, size, dialect, converts
        self.constants = Constants(program)
        self.tallies = program.size("y") - size
        self.in_time = [switch for switch in program.switches if switch.level <= Level.TIME]
        self.on_state = [switch for switch in program.switches if switch.level == Level.STATE]
        self.needs_spans = not all(_is_straight(program, switch.argument) for switch in self.in_time)
        self.held = ", held" if program.switches else ""

    def body(self, holds: bool = False, program: Program | None = None) -> Body:
        return Body(program or self.program, self.constants, self.dialect, holds)

    def rhs(self) -> list[str]:
        body = self._public_body(self.program)
        body.compute(self._rates(tallies=False), result=["dydt = np.zeros_like(y)"])
        return self._converted([*body.lines, "return dydt"], self.program)

    def jacobian(self) -> list[str]:
        derived = jacobian(self.program)
        entries = {place: entry for place, entry in derived.entries.items() if max(place) < self.size}
        body = self._public_body(derived.program)
        body.compute([], entries.values(), [f"J = np.zeros(({self.size}, *y.shape))"])
        for (row, column), entry in entries.items():
            body.add(f"J[{row}, {column}]", body.text(entry))
        return self._converted([*body.lines, "return J"], self.program)

    def _public_body(self, program: Program) -> Body:
        body = self.body(True, program)
        body.has_exact_state = True
        return body

    def _converted(self, lines: list[str], program: Program) -> list[str]:
        if not self.converts:
            return lines
        timed = any(
            mentions_time(statement.value) for block in program.terms for statement in block.statements
        )
        timed |= any(
            mentions_time(statement.value) for block in program.rates for statement in block.statements
        )
        names = ["t", "y", "p"] if timed else ["y", "p"]
        return [f"{', '.join(names)} = {', '.join(f'np.asarray({name}, float)' for name in names)}", *lines]

    def _rates(self, tallies: bool) -> list[Block]:
        rates = self.program.stored("dydt")
        wanted = {rate.name for rate in rates if (rate.offset >= self.size) == tallies}
        return needed(self.program.rates, wanted)

    def others(self, takes_sensitivities: bool) -> Iterator[Function]:
        if self.tallies:
            yield self._tallies()
        if self.program.outputs:
            body = self.body()
            body.compute(
                self.program.outputs, result=[f"out = np.zeros({self.program.size('out')}, p.dtype)"]
            )
            yield Function("_outputs(t, y, p)", "The value of each output.", [*body.lines, "return out"])
        if self.in_time:
            yield self._time_switches()
        if self.on_state:
            yield self._sides("_state_switches(t, y, p)", "the state", self.on_state, self.body())
        if self.on_state or (self.in_time and takes_sensitivities):
            yield self._arguments()
        yield from self._events()

    def _tallies(self) -> Function:
        body = self.body(holds=True)
        body.offsets["dydt"] = self.size
        body.compute(self._rates(tallies=True), result=[f"dydt = np.zeros_like(y[{self.size}:])"])
        doc = "The rate of each running total."
        return Function(f"_tallies(t, y, p{self.held})", doc, [*body.lines, "return dydt"])

    def _time_switches(self) -> Function:
        """A condition on time may lie inside one on the state, which is taken as it is held."""
        given = {switch.target.name for switch in self.on_state}
        terms = tuple(term for term in self.program.terms if term.writes.isdisjoint(given))
        body = Body(replace(self.program, terms=terms), self.constants, Dialect(spans=self.needs_spans))
        body.given = given
        return self._sides("_time_switches(t, p, held)", "time", self.in_time, body)

    def _sides(self, signature: str, subject: str, switches: list[Switch], body: Body) -> Function:
        names = [switch.target.name for switch in switches]
        body.compute([], [Ref(name) for name in names])
        sides = listing("return {", (f'"{name}": {name}' for name in names), "}")
        return Function(signature, f"Which side each condition on {subject} is on.", [*body.lines, *sides])

    def _arguments(self) -> Function:
        namer, variables, blocks = Namer(self.program.taken), dict(self.program.variables), []
        for switch in self.program.switches:
            name = namer.fresh(f"{switch.target.name}_argument")
            variables[name] = replace(variables[switch.target.name], name=name, store=None, level=Level.STATE)
            blocks.append(Block((Statement(Ref(name, switch.target.indices), switch.argument),), switch.loop))
        body = self.body(True, replace(self.program, variables=variables)).compute(blocks)
        names = (block.statements[0].target.name for block in blocks)
        doc = "What each switch tests."
        return Function("_arguments(t, y, p, held)", doc, [*body.lines, *listing("return [", names, "]")])

    @property
    def event_names(self) -> list[str]:
        namer = Namer()
        return [f"_fire_{namer.fresh(action.label)}" for action in self.program.actions]

    def _events(self) -> Iterator[Function]:
        actions = self.program.actions
        for name, action in zip(self.event_names, actions, strict=True):
            body = self.body().compute(action.blocks, result=["y_next, p_next = y.copy(), p.copy()"])
            doc = "The state and the parameters after this event."
            yield Function(f"{name}(t, y, p)", doc, [*body.lines, "return y_next, p_next"])
        if triggers := {event: action.when for event, action in enumerate(actions) if action.when}:
            body = self.body().compute([], triggers.values())
            holding = [f"{event}: {body.text(when)}" for event, when in triggers.items()]
            lines = [*body.lines, *listing("return {", holding, "}")]
            yield Function("_triggers(t, y, p)", "Whether the condition of each of _EVENTS holds.", lines)
        if any(action.times for action in actions):
            yield self._schedule()

    def _schedule(self) -> Function:
        actions = self.program.actions
        limits = [
            limit for action in actions for limit in (*action.times, action.every, action.until) if limit
        ]
        body = self.body().compute([], limits)
        body.lines.append("return [")
        for event, action in enumerate(actions):
            every = body.text(action.every) if action.every else "None"
            until = body.text(action.until) if action.until else "np.inf"
            body.lines += [f"    ({event}, {body.text(time)}, {every}, {until})," for time in action.times]
        doc = "For each time of one of _EVENTS: which event, when first, how often, and until when."
        return Function("_schedule(p)", doc, [*body.lines, "]"])


def _is_straight(program: Program, argument: Expr) -> bool:
    """Whether `argument` is linear in time between switches, so that it crosses any level only once."""
    timed = {name for name, variable in program.variables.items() if variable.level >= Level.TIME}
    slopes: dict[str, Expr] = {}

    def leaf(node: Ref | Time) -> Expr:
        return ONE if isinstance(node, Time) else slopes.get(node.name, ZERO)

    terms = needed(program.terms, names_in(argument) & timed)
    for statement in (statement for block in terms for statement in block.statements):
        if statement.target.name in timed and not is_zero(slope := change_of(statement.value, leaf)):
            if mentions_time(slope) or names_in(slope) & timed:
                return False
            slopes[statement.target.name] = ONE
    slope = change_of(argument, leaf)
    return not (mentions_time(slope) or names_in(slope) & timed)
