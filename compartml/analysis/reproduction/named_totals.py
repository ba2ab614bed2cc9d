"""Conserved totals in formulas: each is a share of its population, which keeps its name."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property

import sympy

from compartml.analysis.reproduction.susceptibles import destinations
from compartml.language.definition import Definition, written_name
from compartml.language.expression import Ref
from compartml.symbolic import rational
from compartml.symbolic.conservation import Totals
from compartml.symbolic.conversion import exact
from compartml.symbolic.model import symbolic_model


class NamedTotals:
    """`balances` has, for the pivot of each total, the equation that takes the place of its own.

    A total that is no plain share of a population goes by a dummy, so that the digits of the initial values
    stay out of what is shown; `sizes` says what it is. Initial values of the `unset` compartments are
    stand-ins, which leave a size unknown. `starts` gives each population's name in the initial values.
    """

    def __init__(self, definition: Definition, totals: Totals, unset: Collection[str]) -> None:
        self._definition, self._model, self._unset = definition, symbolic_model(definition), unset
        self.starts: dict[sympy.Symbol, sympy.Expr] = {}
        self.sizes: dict[sympy.Symbol, sympy.Expr | None] = {}
        self.sums: dict[sympy.Symbol, sympy.Expr] = {}
        self.balances: dict[sympy.Symbol, sympy.Expr] = {}
        symbols = list(self._model.states.values())
        for pivot, weights in zip(totals.pivots, totals.exact(), strict=True):
            total = sympy.Add(*(exact(w) * x for w, x in zip(weights, symbols, strict=True) if w))
            self.balances[symbols[pivot]] = total - self._size(total)

    @cached_property
    def _start(self) -> dict[sympy.Symbol, sympy.Expr]:
        """The initial state, with the infected returned to the susceptibles."""
        symbols = list(self._model.states.values())
        start = dict.fromkeys(symbols, sympy.S.Zero)
        for name, target in zip(self._model.states, destinations(self._definition), strict=True):
            if target >= 0:
                start[symbols[target]] += self._model.initial[name]
        return start

    @cached_property
    def _populations(self) -> dict[sympy.Symbol, sympy.Expr]:
        """Each population, and each stratum of one, as a sum of compartments."""
        flat = self._model.flat
        names = (name for name in flat.intermediates if name.partition("[")[0] in flat.populations)
        return {sympy.Symbol(written_name(name)): self._model.convert(Ref(name)) for name in names}

    def _size(self, total: sympy.Expr) -> sympy.Expr:
        size, members = total.xreplace(self._start), total.free_symbols
        if size == 0:
            return size
        holding = [name for name, whole in self._populations.items() if members <= whole.free_symbols]
        name = min(holding, key=lambda each: len(self._populations[each].free_symbols), default=None)
        if name is not None:
            self.starts[name] = self._populations[name].xreplace(self._start)
            size = rational.cancel(size / self.starts[name]) * name
        if size.free_symbols and all(abs(number) == 1 for number in size.atoms(sympy.Rational)):
            return size
        dummy, is_known = sympy.Dummy(), all(x.name.partition("[")[0] not in self._unset for x in members)
        self.sizes[dummy], self.sums[dummy] = size if is_known else None, total
        return dummy
