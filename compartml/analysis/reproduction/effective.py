"""The effective reproduction number along a trajectory.

It is the spectral radius of F V^-1 with everything held as it is at that time. Each rate is read as a
coefficient times an infected compartment, and the coefficient is held: so totals, the susceptibles and any
saturation keep their present values. That makes the number exactly 1 at an endemic equilibrium.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from compartml.analysis.reproduction import matrices
from compartml.analysis.reproduction.assumptions import require_forces
from compartml.analysis.reproduction.disease_free import JUST_ABOVE_ZERO
from compartml.analysis.reproduction.generation import Generation, transitions
from compartml.language.declarations import Formula
from compartml.language.definition import Definition
from compartml.language.expression import Ref
from compartml.language.values import constant_vector
from compartml.render.document import Caveat, Document, Name, Paragraph, Table
from compartml.render.result import Result
from compartml.simulation.solving import simulate
from compartml.symbolic.function import STATE, Floats, Function
from compartml.symbolic.numeric import NumericModel, numeric_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DIRECTION = 3
_ROWS_SHOWN = 21


@dataclass(frozen=True, eq=False)
class Effective(Result):
    times: Floats
    values: Floats
    strains: Mapping[str, Floats]
    _time_unit: str | None

    @property
    def caveats(self) -> list[str]:
        count = int(np.isnan(self.values).sum())
        return (
            [f"It is undefined at {count:,} of the times: the infected are not removed then."]
            if count
            else []
        )

    def columns(self) -> Mapping[str, Any]:
        return {"t": self.times, "Rt": self.values, **{f"Rt[{name}]": x for name, x in self.strains.items()}}

    def to_dict(self) -> dict[str, Any]:
        strains = {name: values.tolist() for name, values in self.strains.items()}
        return {
            "t": self.times.tolist(),
            "Rt": self.values.tolist(),
            "strains": strains,
            "caveats": self.caveats,
        }

    def document(self) -> Document:
        columns = self.columns()
        rows = np.unique(np.linspace(0, len(self.times) - 1, _ROWS_SHOWN).round().astype(int))
        shown = f" These are {len(rows)} of {len(self.times):,} times." if len(rows) < len(self.times) else ""
        return [
            Paragraph(
                "The effective reproduction number, with everything held as it is at each time." + shown
            ),
            Table(
                [Name(name.replace("Rt", "R_t")) for name in columns],
                np.column_stack(list(columns.values()))[rows].tolist(),
            ),
            *map(Caveat, self.caveats),
        ]

    def plot(self) -> Figure:
        from compartml.render import plots

        with plots.new_figure() as (figure, axes):
            for name, values in (self.strains if len(self.strains) > 1 else {"": self.values}).items():
                axes.plot(self.times, values, label=plots.plain(name) or None)
            axes.axhline(1, color=plots.GREY, linestyle="--", linewidth=1)
            axes.set(xlabel=plots.time_label(self._time_unit), ylabel=plots.label("R_t"), ylim=(0, None))
            plots.legend(figure)
        return figure


def effective(definition: Definition, times: Sequence[float], **solver: Any) -> Effective:
    require_forces(definition)
    model = numeric_model(definition)
    run = simulate(_recording_settings(definition), times, **solver)
    constants = np.tile(constant_vector(definition), (len(run.times), 1))
    for column, name in enumerate(model.constants):
        if name.partition("[")[0] in definition.assigned_parameters:
            constants[:, column] = run[_RECORD + name]
    states = np.maximum(run.values, 0)
    states[:, model.infected] = np.maximum(states[:, model.infected], JUST_ABOVE_ZERO)
    groups = [model.infected, *map(model.indices, definition.strains.values())]
    linear = definition.structure_memo("held rates", lambda: _HeldRates(model))
    step = 1 if len(model.states) > matrices.MOST_DENSE else max(1, 2_000_000 // len(model.states) ** 2)
    parts = [
        linear.radii(groups, *(values[k : k + step] for values in (states, constants, run.times)))
        for k in range(0, len(states), step)
    ]
    whole, *own = np.concatenate(parts, axis=1)
    return Effective(run.times, whole, dict(zip(definition.strains, own, strict=True)), definition.time_unit)


_RECORD = "recorded_setting_"


def _recording_settings(definition: Definition) -> Definition:
    """With an output for each parameter that an event sets."""
    if not definition.assigned_parameters:
        return definition
    outputs = dict(definition.outputs)
    for name in sorted(definition.assigned_parameters):
        domain = definition.parameters[name].domain
        outputs[_RECORD + name] = Formula(_RECORD + name, "output", Ref(name, domain.counters), domain)
    return replace(definition, outputs=outputs)


class _HeldRates:
    """Rates as linear functions of the infected, with coefficients that depend on the whole state."""

    def __init__(self, model: NumericModel) -> None:
        self.model, self.graph = model, model.rhs.graph
        states = model.rhs.inputs[STATE]
        self.direction = self.graph.inputs(len(model.infected))
        self.seeds = dict(zip((states[k] for k in model.infected), self.direction, strict=True))
        self.forces = set(model.function([Ref(name) for name in model.flat.forces]).outputs)
        new, whole = model.new_infections.rows(model.infected), model.rhs.rows(model.infected)
        self.gains = self._linear(new, blame_force=True)
        # One who is superinfected leaves at a rate of their own compartment, though the force is another's.
        self.entries, self.changes = (self._linear(rates, blame_force=False) for rates in (new, whole))

    def radii(self, groups: Sequence[np.ndarray], states: Floats, constants: Floats, times: Floats) -> Floats:
        idle = np.zeros(len(self.direction))
        functions = (self.gains, self.entries, self.changes)
        if states.shape[-1] > matrices.MOST_DENSE:
            found = [f.sparse_by(_DIRECTION, states[0], constants[0], times[0], idle) for f in functions]
        else:
            found = [f.by(_DIRECTION, states, constants, times, idle) for f in functions]
        radii = []
        for group in groups:
            rows = np.searchsorted(self.model.infected, group)
            gains, entries, changes = (matrices.part(matrix, rows, rows) for matrix in found)
            point, losses = (states, constants, times), transitions(entries, changes)
            radii.append(Generation(self.model, point, group, gains, losses, np.ones(len(group))).radius)
        return np.reshape(radii, (len(groups), -1))

    def _linear(self, rates: Function, blame_force: bool) -> Function:
        graph, nodes = self.graph, self.graph.needed_for(rates.outputs)
        without = graph.substituted(nodes, dict.fromkeys(self.seeds, graph.zero))
        vanishing = {node for node, left in zip(nodes, without, strict=True) if left == graph.zero}
        forced, parts = set(self.forces), dict(self.seeds)
        for node in nodes:
            arguments = graph.arguments[node]
            forced.update([node] if not forced.isdisjoint(arguments) else [])
            moving = [k for k, argument in enumerate(arguments) if argument in parts]
            if not moving:
                continue
            small = [k for k in moving if arguments[k] in vanishing]
            operation = graph.operations[node]
            if operation == "*" and small:
                moving = [min(small, key=lambda k: (arguments[k] in forced) != blame_force)]
            elif operation == "/":
                moving = [k for k in moving if k == 0]
            elif operation in ("^", "sqrt", "min", "tanh") and small and (operation != "^" or small[0] == 0):
                vanishing.add(node)
                secant = graph.apply("/", node, arguments[small[0]])
                parts[node] = graph.apply("*", secant, parts[arguments[small[0]]])
                continue
            if (operation in ("*", "/", "-") and set(moving) & set(small)) or (
                operation == "+" and len(small) == len(arguments)
            ):
                vanishing.add(node)
            if moving:
                parts[node] = graph.apply("+", *(graph.effect(node, k, parts[arguments[k]]) for k in moving))
        return Function(
            graph, (*rates.inputs, self.direction), [parts.get(node, graph.zero) for node in rates.outputs]
        )
