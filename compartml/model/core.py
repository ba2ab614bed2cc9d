"""What a model is, before any question is asked of it."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Self

from compartml.language.definition import Definition
from compartml.language.diagnostics import Diagnostic

_NOTHING: Mapping[str, Any] = MappingProxyType({})


class ModelCore:
    """Holds the definition. Each area of the API adds its methods in a subclass; `Model` joins them."""

    _definition: Definition

    def __init__(self, definition: Definition) -> None:
        object.__setattr__(self, "_definition", definition)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A model cannot be changed. Make a new one with model.with_values({...}).")

    def __reduce__(self) -> tuple[type, tuple[Definition]]:
        return type(self), (self._definition,)

    def __repr__(self) -> str:
        chosen = self._definition.scenario
        scenario = f", scenario {chosen}" if chosen else ""
        return f"<Model {self.name}{scenario}: {len(self.compartments)} compartments>"

    @property
    def name(self) -> str:
        return self._definition.name

    @property
    def compartments(self) -> tuple[str, ...]:
        """In declared order, which is that of every result."""
        return self._definition.state_names

    @property
    def parameters(self) -> dict[str, float | None]:
        """Parameters and controls at t = 0; None for one without a value."""
        from compartml.language.values import parameter_values

        return parameter_values(self._definition)

    @property
    def initial(self) -> dict[str, float]:
        from compartml.language.values import initial_vector

        return dict(zip(self.compartments, initial_vector(self._definition).tolist(), strict=True))

    @property
    def scenarios(self) -> tuple[str, ...]:
        return tuple(self._definition.scenarios)

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return self._definition.warnings

    def scenario(self, name: str) -> Self:
        """The model with one of its scenarios applied."""
        from compartml.language.overrides import with_scenario

        return type(self)(with_scenario(self._definition, name))

    def with_values(self, values: Mapping[str, Any] = _NOTHING, /, **more: Any) -> Self:
        """The model with other parameters or initial values: numbers, arrays or expression text.

        Names may be keywords too: `with_values(beta=0.3)`. What is defined from a changed one follows it.
        """
        from compartml.language.overrides import with_values

        return type(self)(with_values(self._definition, dict(values, **more)))

    def to_text(self) -> str:
        """A single `.cmp` file for this model, with extensions, mechanisms and changed values applied."""
        from compartml.language.flat import model_text

        return model_text(self._definition)
