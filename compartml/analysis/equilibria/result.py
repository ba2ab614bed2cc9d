"""What `equilibria` returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from compartml.analysis.equilibria.rests import Continuum
from compartml.render.formulas import formula_text
from compartml.render.result import Result
from compartml.support.errors import InputError
from compartml.support.suggest import suggestion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from compartml.analysis.equilibria.symbolic import Symbolic
    from compartml.render.document import Document


@dataclass(frozen=True)
class Total:
    """The sum of these compartments, each times its weight, stays at `value`."""

    weights: Mapping[str, float]
    value: float


@dataclass(frozen=True)
class Equilibrium:
    """`stable` is None where the eigenvalues do not decide. For a continuum, `state` is one member."""

    name: str
    kind: str
    strains: tuple[str, ...]
    state: Mapping[str, float]
    stable: bool | None
    eigenvalues: tuple[complex, ...]
    residual: float
    continuum: Continuum | None = None

    @property
    def stability(self) -> str:
        if self.stable is None:
            return "neutral" if self.continuum and self.eigenvalues else "undecided"
        return "stable" if self.stable else "unstable"

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "kind": self.kind,
            "strains": list(self.strains),
            "state": dict(self.state),
            "stable": self.stable,
            "stability": self.stability,
            "eigenvalues": [[value.real, value.imag] for value in self.eigenvalues],
            "residual": self.residual,
            "continuum": self.continuum and _continuum_facts(self.continuum),
        }


def _continuum_facts(continuum: Continuum) -> dict[str, Any]:
    return {
        "dimension": continuum.dimension,
        "free": list(continuum.free),
        "relations": {name: formula_text(value) for name, value in continuum.relations.items()},
        "extent": [list(interval) for interval in continuum.extent],
        "attracting": [list(interval) for interval in continuum.attracting],
    }


@dataclass(frozen=True)
class Equilibria(Result):
    """A sequence of equilibria, which can also be looked up by name. `complete` is true only if proved."""

    equilibria: tuple[Equilibrium, ...]
    complete: bool
    totals: tuple[Total, ...]
    caveats: tuple[str, ...]
    symbolic: Symbolic | None = None

    def __len__(self) -> int:
        return len(self.equilibria)

    def __iter__(self) -> Iterator[Equilibrium]:
        return iter(self.equilibria)

    def __getitem__(self, key: int | str) -> Equilibrium:
        if not isinstance(key, str):
            return self.equilibria[key]
        by_name = {each.name: each for each in self.equilibria}
        if key not in by_name:
            raise InputError(f"There is no equilibrium `{key}`. {suggestion(key, by_name)}".strip())
        return by_name[key]

    def to_dict(self) -> dict[str, Any]:
        facts = {
            "equilibria": [each.to_dict() for each in self.equilibria],
            "complete": self.complete,
            "conserved": [{"weights": dict(total.weights), "value": total.value} for total in self.totals],
            "caveats": list(self.caveats),
        }
        if self.symbolic:
            from compartml.analysis.equilibria.symbolic_view import symbolic_facts

            facts["symbolic"] = symbolic_facts(self.symbolic)
        return facts

    def columns(self) -> Mapping[str, Any]:
        compartments = self.equilibria[0].state if self.equilibria else ()
        return {
            "equilibrium": [each.name for each in self.equilibria],
            "stability": [each.stability for each in self.equilibria],
            **{name: [each.state[name] for each in self.equilibria] for name in compartments},
        }

    def document(self) -> Document:
        from compartml.analysis.equilibria.view import equilibria_document

        return equilibria_document(self)

    def plot(self) -> Figure:
        """The eigenvalues of each equilibrium in the complex plane."""
        from compartml.analysis.equilibria.view import spectrum_figure

        return spectrum_figure(self)
