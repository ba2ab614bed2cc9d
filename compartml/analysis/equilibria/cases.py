"""A system of polynomial equations part of the way to being solved."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from compartml.analysis.equilibria.polynomials import (
    common_sign,
    degree,
    irreducible_factors,
    substituted,
    variables,
)
from compartml.symbolic.field import Polynomial, Ratio


@dataclass(frozen=True)
class Step:
    """`variable = top / bottom`, in the unknowns that were left after this step."""

    variable: int
    top: Polynomial
    bottom: Polynomial

    def applied(self, polynomial: Polynomial) -> Polynomial:
        return substituted(polynomial, self.variable, self.top, self.bottom)


@dataclass(frozen=True)
class Case:
    """The `equations` vanish, as do the `fresh` ones, which are yet to be factored. The `nonzero` do not, nor
    do the `untried`, each of which is in the unknowns that were left after so many steps.

    Any generator that is not among the `unknowns` is a positive parameter. Of two equal choices, the unknown
    listed first is eliminated; the `kept` go last of all.
    """

    unknowns: tuple[int, ...]
    fresh: tuple[Polynomial, ...]
    equations: tuple[Polynomial, ...] = ()
    nonzero: tuple[Polynomial, ...] = ()
    untried: tuple[tuple[Polynomial, int], ...] = ()
    steps: tuple[Step, ...] = ()
    kept: frozenset[int] = frozenset()
    ranking: tuple[int, ...] = ()

    def unknowns_in(self, polynomial: Polynomial) -> set[int]:
        return variables(polynomial).intersection(self.unknowns)

    @cached_property
    def minimal(self) -> dict[int, Polynomial]:
        """The equations that hold a single unknown, by that unknown."""
        held = ((self.unknowns_in(equation), equation) for equation in self.equations)
        return {min(own): equation for own, equation in held if len(own) == 1}

    @cached_property
    def _may_vanish(self) -> set[int]:
        positive = (min(variables(factor)) for factor in self.nonzero if len(factor) == 1)
        return set(self.unknowns).difference(positive)

    def excludes(self, factor: Polynomial) -> bool:
        """Whether an irreducible polynomial is known not to vanish."""
        own = self.unknowns_in(factor)
        if not own or factor in self.nonzero:
            return True
        if len(own) == 1 and self.minimal.get(min(own), factor) != factor:
            return True
        return bool(common_sign(factor)) and any(
            not any(powers[place] for place in self._may_vanish) for powers in factor.monoms()
        )

    def at_root(self, polynomial: Polynomial) -> bool | None:
        """Whether it is other than zero, if it holds only an unknown whose minimal polynomial is known."""
        own = self.unknowns_in(polynomial)
        if len(own) != 1 or min(own) not in self.minimal:
            return None
        return not self.unknowns_in(polynomial.gcd(self.minimal[min(own)]))

    def given_nonzero(self, polynomials: Iterable[Polynomial]) -> list[Case]:
        """This case with more conditions, or nothing if they cannot hold."""
        nonzero = list(self.nonzero)
        for polynomial in polynomials:
            if polynomial.is_zero() or (known := self.at_root(polynomial)) is False:
                return []
            if known is None:
                factors = irreducible_factors(polynomial)
                nonzero += [
                    factor for factor in factors if self.unknowns_in(factor) and factor not in nonzero
                ]
        return [replace(self, nonzero=tuple(nonzero))]

    def solved(self, ratio: Ratio) -> Ratio:
        """In the unknowns that are left."""
        for step in self.steps:
            if ratio:
                excess = degree(ratio.bottom, step.variable) - degree(ratio.top, step.variable)
                ratio = (
                    Ratio(step.applied(ratio.top), step.applied(ratio.bottom)) * Ratio(step.bottom) ** excess
                )
        return ratio

    def given_zero(self, *polynomials: Polynomial, instead_of: Polynomial | None = None) -> Case:
        others = tuple(equation for equation in self.equations if equation is not instead_of)
        return replace(self, equations=others, fresh=(*self.fresh, *polynomials))
