"""A program while it is being written: its variables, and its terms so far."""

from __future__ import annotations

from collections import Counter as Tallies
from collections.abc import Iterable, Sequence
from dataclasses import replace

from compartml.backends.identifiers import Namer
from compartml.backends.program import Block, Level, Loop, Statement, Switch, Variable
from compartml.backends.scope import Scope, counters_in, loop_over
from compartml.language.definition import Definition
from compartml.language.expression import Counter, Expr, Ref, Time, walk

STORES = ("t", "y", "dydt", "c", "out", "y_next", "c_next")


class Draft:
    def __init__(self, definition: Definition, reserved: Iterable[str], hoist: bool) -> None:
        self.definition = definition
        self.hoist = hoist
        self.namer = Namer((*STORES, *reserved))
        own = (definition.compartments, definition.parameters, definition.formulas, definition.populations)
        self.identifiers = self.namer.assign(name for names in (*own, definition.outputs) for name in names)
        self.variables: dict[str, Variable] = {}
        self.tables: dict[str, tuple[float, ...]] = {}
        self.terms: list[Block] = []
        self.switches: list[Switch] = []
        self._filled: Tallies[str] = Tallies()
        self._counters: dict[str, str] = {}
        self._loops: dict[Scope, Loop | None] = {}
        self._known: dict[tuple[Expr, Scope], Ref] = {}

    def counter(self, variable: str) -> str:
        if variable not in self._counters:
            self._counters[variable] = self.namer.fresh(variable)
        return self._counters[variable]

    def declare(
        self, name: str, scope: Scope, level: Level, store: str | None = None, description: str = ""
    ) -> Ref:
        """A new variable with an element for each stratum of `scope`. Returns the current element."""
        store = store or ("c" if level <= Level.HELD else None)
        shape = self.definition.shape(scope.domain.dimensions)
        variable = Variable(name, shape, level, store, self._filled[store] if store else 0, description)
        self.variables[name] = variable
        if store:
            self._filled[store] += variable.size
        return Ref(name, tuple(Counter(self.counter(binder.variable)) for binder in scope.binders))

    def twin(self, name: str, wish: str, store: str) -> str:
        """A variable that lies in `store` where `name` lies in its own."""
        twin = self.namer.fresh(wish)
        self.variables[twin] = replace(
            self.variables[name], name=twin, store=store, level=Level.STATE, description=""
        )
        return twin

    def table(self, wish: str, values: Sequence[float]) -> str:
        name = self.namer.fresh(wish)
        self.tables[name] = tuple(values)
        self.variables[name] = Variable(name, (len(values),), Level.CONSTANT, "table")
        return name

    def level(self, expr: Expr) -> Level:
        found = Level.CONSTANT
        for node in walk(expr):
            if isinstance(node, Ref):
                found = max(found, self.variables[node.name].level)
            elif isinstance(node, Time):
                found = max(found, Level.TIME)
        return found

    def loop(self, scope: Scope) -> Loop | None:
        if scope not in self._loops:
            self._loops[scope] = loop_over(self.definition, scope, self.counter)
        return self._loops[scope]

    def blocks(self, scope: Scope, *statements: Statement) -> list[Block]:
        """One block, or none if `scope` is empty."""
        loop = self.loop(scope)
        return [] if loop is None else [Block(statements, loop)]

    def scope_of(self, expr: Expr, scope: Scope, also: Iterable[str] = ()) -> Scope:
        """The part of `scope` over which the lowered `expr` varies."""
        used = counters_in(expr)
        variables = [binder.variable for binder in scope.binders]
        return scope.narrowed({name for name in variables if self.counter(name) in used} | set(also))

    def named(self, expr: Expr, scope: Scope, wish: str, level: Level | None = None) -> Ref:
        """The term that holds the lowered `expr`, which is added unless there is one."""
        scope = self.scope_of(expr, scope)
        if (expr, scope) not in self._known:
            target = self.declare(self.namer.fresh(wish), scope, self.level(expr) if level is None else level)
            self.terms += self.blocks(scope, Statement(target, expr))
            self._known[expr, scope] = target
        return self._known[expr, scope]

    def arrange_held(self) -> None:
        """Lay `c` out as the parameters, the switches in time, the switches on the state, and the rest."""
        self.switches.sort(key=lambda switch: switch.level)
        parameters = [self.identifiers[name] for name in self.definition.constants]
        switches = [switch.target.name for switch in self.switches]
        held = [name for name, variable in self.variables.items() if variable.store == "c"]
        offset = 0
        for name in dict.fromkeys((*parameters, *switches, *held)):
            self.variables[name] = replace(self.variables[name], offset=offset)
            offset += self.variables[name].size
