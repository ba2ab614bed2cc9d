"""What the C solver asks of a model besides its rates, as further blocks with stores of their own."""

from __future__ import annotations

import math
from dataclasses import replace

from compartml.backends.identifiers import Namer
from compartml.backends.program import ONCE, Block, Level, Program, Statement, Switch, Variable
from compartml.backends.tangents import change_of, jacobian
from compartml.language.algebra import ONE, ZERO, add, is_zero, multiply, negate, number
from compartml.language.expression import Binary, Call, Choice, Expr, Number, Ref, Time, walk

NEVER = Number("inf")


class _Extension:
    def __init__(self, program: Program) -> None:
        self.program, self.namer = program, Namer(program.taken)
        self.variables, self.blocks = dict(program.variables), list(program.outputs)

    def store(self, store: str, offset: int, wish: str, value: Expr, like: Switch | None = None) -> None:
        name = self.namer.fresh(wish)
        shape, indices = (self.variables[like.target.name].shape, like.target.indices) if like else ((), ())
        self.variables[name] = Variable(name, shape, Level.STATE, store, offset, like.text if like else "")
        self.blocks.append(Block((Statement(Ref(name, indices), value),), like.loop if like else ONCE))

    def finished(self) -> Program:
        taken = frozenset(self.namer.taken)
        return replace(self.program, variables=self.variables, outputs=tuple(self.blocks), taken=taken)


def with_probes(program: Program) -> Program:
    """Adds the stores `g` (each switch's argument), `at` (times known ahead), `on` (each event's condition),
    and `first`, `every` and `until` (a clock for each time of each event)."""
    extension, position, known = _Extension(program), 0, 0
    for switch in program.switches:
        name, size = switch.target.name, program.variables[switch.target.name].size
        extension.store("g", position, f"{name}_argument", switch.argument, switch)
        position += size
        if (time := known_time(program, switch)) is not None:
            extension.store("at", known, f"{name}_time", time, switch)
            known += size
    for position, action in enumerate(program.actions):
        extension.store("on", position, f"{action.label}_on", action.when or ZERO)
    clocks = ((action, time) for action in program.actions for time in action.times)
    for position, (action, time) in enumerate(clocks):
        extension.store("first", position, f"{action.label}_first", time)
        extension.store("every", position, f"{action.label}_every", action.every or NEVER)
        extension.store("until", position, f"{action.label}_until", action.until or NEVER)
    return extension.finished()


def known_time(program: Program, switch: Switch) -> Expr | None:
    """When the switch next changes, where that needs no search."""
    if switch.knots is None or switch.argument != Time():
        return switch.time
    more = Binary("<", switch.target, number(len(program.tables[switch.knots])))
    return Choice(more, Ref(switch.knots, (switch.target,)), NEVER)


def with_jacobian(program: Program) -> Program:
    """Adds the non-zero entries of the store `jacobian`, row by row."""
    found, states = jacobian(program), program.stored("y")
    extension = _Extension(found.program)
    for (row, column), entry in found.entries.items():
        wish = f"d{states[row].name}_dt_by_{states[column].name}"
        extension.store("jacobian", row * len(states) + column, wish, entry)
    return extension.finished()


class Partials:
    """Blocks that `put(row, column, value)` for each derivative of a statement by an element that it reads.

    Every term that varies with the state is an unknown of its own, after the states. The Jacobian proper is
    dense as soon as one total runs over all strata; this larger matrix stays as sparse as the model's text.
    """

    SINK = Ref("entries")

    def __init__(self, program: Program) -> None:
        variables = {**program.variables, self.SINK.name: Variable(self.SINK.name, store=self.SINK.name)}
        self.program = replace(program, variables=variables)
        self.offsets = {variable.name: variable.offset for variable in program.stored("y")}
        self.offsets |= {variable.name: variable.offset for variable in program.stored("dydt")}
        self.unknowns = program.size("y")
        blocks = program.with_terms(program.rates, Level.STATE)
        for name in dict.fromkeys(name for block in blocks[: -len(program.rates)] for name in block.writes):
            self.offsets[name] = self.unknowns
            self.unknowns += variables[name].size
        self.blocks = [found for block in blocks if (found := self._of_block(block)).statements]
        self.count = sum(len(block.statements) * block.loop.turns for block in self.blocks)

    def _of_block(self, block: Block) -> Block:
        amounts: dict[Expr, list[tuple[Ref, Expr]]] = {}
        statements = []
        for statement in block.statements:
            partials = amounts[statement.value] if statement.value in amounts else self._of(statement.value)
            if statement.target.name not in self.offsets:
                amounts[statement.target] = partials
                continue
            for element, value in partials:
                signed = negate(value) if statement.operator == "-=" else value
                entry = Call("put", (self._position(statement.target), self._position(element), signed))
                statements.append(Statement(self.SINK, entry, "+="))
        return Block(tuple(statements), block.loop)

    def _of(self, expr: Expr) -> list[tuple[Ref, Expr]]:
        elements = dict.fromkeys(
            node for node in walk(expr) if isinstance(node, Ref) and node.name in self.offsets
        )
        partials = [(element, _partial(expr, element)) for element in elements]
        return [(element, value) for element, value in partials if not is_zero(value)]

    def _position(self, ref: Ref) -> Expr:
        shape = self.program.variables[ref.name].shape
        parts = (
            multiply(number(math.prod(shape[axis + 1 :])), index) for axis, index in enumerate(ref.indices)
        )
        return add((number(self.offsets[ref.name]), *parts))


def _partial(expr: Expr, element: Ref) -> Expr:
    return change_of(expr, lambda node: ONE if node == element else ZERO)
