"""The answer to a control problem."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from compartml.render.result import Result
from compartml.simulation.series import pick
from compartml.studies.control.measuring import ConstraintState, Run, schedule_curves
from compartml.studies.control.problem import Problem
from compartml.studies.extension import save_extension

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from compartml.render.document import Document
    from compartml.studies.control.conditions import OptimalityConditions


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Result):
    """Each control runs in a straight line from one of `times` to the next."""

    problem: Problem
    times: np.ndarray
    levels: np.ndarray
    run: Run
    baseline: Run | None
    constraints: tuple[ConstraintState, ...]
    caveats: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<Optimum of {self.problem.definition.name}: objective {self.objective:.7g}>"

    def __getitem__(self, name: str) -> np.ndarray:
        """A control, a compartment or a population, at `times`."""
        if name in self.controls:
            return self.controls[name]
        return pick(replace(self.problem.definition, outputs={}), self._values, self._values[:, :0], name)

    @property
    def objective(self) -> float:
        return self.run.objective

    @property
    def objective_without_control(self) -> float | None:
        return self.baseline.objective if self.baseline else None

    @property
    def controls(self) -> dict[str, np.ndarray]:
        return {control.name: self.levels[:, k] for k, control in enumerate(self.problem.controls)}

    @property
    def _values(self) -> np.ndarray:
        return self.run.values[np.searchsorted(self.run.times, self.times)]

    @property
    def _compartments(self) -> dict[str, np.ndarray]:
        return dict(zip(self.problem.definition.state_names, self._values.T, strict=True))

    def conditions(self) -> OptimalityConditions:
        """The Hamiltonian, the adjoint equations and the characterisation of the controls."""
        from compartml.studies.control.pontryagin import derive_conditions

        return derive_conditions(self.problem)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a `.cmp` file that extends the model with this schedule."""
        remark = f"Controls for t = 0 to {self.problem.until:g}, with an objective of {self.objective:.7g}."
        scheduled = self.problem.scheduled(
            dict(zip(self.controls, schedule_curves(self.times, self.levels), strict=True))
        )
        save_extension(scheduled, Path(path), "controlled", [remark, *self.caveats])

    def columns(self) -> dict[str, np.ndarray]:
        return {"t": self.times, **self.controls, **self._compartments}

    def to_dict(self) -> dict[str, Any]:
        return {
            "objective": self.objective,
            "objective_without_control": self.objective_without_control,
            "t": self.times.tolist(),
            "controls": {name: values.tolist() for name, values in self.controls.items()},
            "compartments": {name: values.tolist() for name, values in self._compartments.items()},
            "constraints": [state.to_dict() for state in self.constraints],
            "caveats": list(self.caveats),
        }

    def document(self) -> Document:
        from compartml.studies.control.optimum_view import describe

        return describe(self)

    def to_latex(self) -> str:
        """The result, followed by the optimality conditions."""
        from compartml.render.latex import to_latex
        from compartml.studies.control.optimum_view import describe_with_conditions

        return to_latex(describe_with_conditions(self))

    def plot(self) -> Figure:
        """The controls, and the compartments with and without them."""
        from compartml.studies.control.optimum_view import draw

        return draw(self)
