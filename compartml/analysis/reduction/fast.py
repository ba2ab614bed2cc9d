"""The quasi-steady-state model: the fast compartments become formulas in the slow ones."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from compartml.analysis.reduction.editing import Step, pruned, starting_value, without_units
from compartml.analysis.reduction.steady import QuasiSteady, quasi_steady
from compartml.language.algebra import add
from compartml.language.declarations import Assignment, Event, Flow, Formula, Move, Parameter, Scenario
from compartml.language.definition import Definition
from compartml.language.evaluation import Evaluator
from compartml.language.expression import Ref, names_in
from compartml.language.overrides import with_scenario
from compartml.language.values import constant_vector
from compartml.support.errors import AnalysisError, InputError
from compartml.support.suggest import suggestion
from compartml.symbolic.model import symbolic_model
from compartml.symbolic.numeric import numeric_model
from compartml.symbolic.printing import formula_text, to_expression
from compartml.symbolic.signs import sign


@dataclass(frozen=True)
class TimeScales:
    """Rates at the start: how quickly the fast part settles, and the slow part's quickest and slowest."""

    fast: float
    quickest_slow: float
    slowest_slow: float

    @property
    def ratio(self) -> float:
        return self.quickest_slow / self.fast

    @property
    def lifetime_ratio(self) -> float:
        return self.slowest_slow / self.fast


def fast_compartments(definition: Definition, names: Sequence[str]) -> list[str]:
    """The members of these populations, and these compartments if they belong to none."""
    chosen = set()
    for name in names:
        compartment = definition.compartments.get(name)
        if compartment is None and name not in definition.populations:
            known = [*definition.populations, *definition.compartments]
            advice = suggestion(name, known) or f"It has {', '.join(known[:20])}."
            raise InputError(f"The model has no population or compartment `{name}`. {advice}")
        if compartment is not None and compartment.population is not None:
            raise InputError(
                f"`{name}` is part of `{compartment.population}`, which is fast or slow as a whole."
            )
        chosen |= set(definition.members(name)) if compartment is None else {name}
    if chosen.issuperset(definition.compartments):
        raise InputError(
            "Every compartment would be fast, which leaves no model. See `compartml equilibria`."
        )
    return [name for name in definition.compartments if name in chosen]


def without_fast(model: Definition, fast: Sequence[str]) -> Step:
    """Call this within a budget, on a model without strata."""
    if any(_touches(event, fast) for event in model.events):
        raise AnalysisError(
            "An event changes a fast compartment, which the reduced model would not have. Let it set a "
            "rate instead, or remove it."
        )
    found = quasi_steady(model, fast)
    gone = [name for name in model.populations if set(model.members(name)) <= set(fast)]
    strains = {name: tuple(m for m in members if m not in fast) for name, members in model.strains.items()}
    scenarios = [each for each in model.scenarios.values() if not any(_touches(e, fast) for e in each.events)]
    slow = replace(
        model,
        populations={name: each for name, each in model.populations.items() if name not in gone},
        compartments={name: each for name, each in model.compartments.items() if name not in fast},
        parameters={**model.parameters, **{each.name: each for each in _sizes(model, found.conserved)}},
        flows=tuple(_slow_flows(model, {*fast, *gone})),
        equations=tuple(each for each in model.equations if each.target.name not in fast),
        initial=tuple(each for each in model.initial if each.target.name not in fast),
        infected=tuple(name for name in model.infected if name not in fast),
        infected_is_inferred=False,
        strains={name: members for name, members in strains.items() if members},
        scenarios={each.name: _slow_scenario(model, each, fast, found.conserved) for each in scenarios},
    )
    lets = {name: Formula(name, "let", to_expression(value)) for name, value in found.values.items()}
    for name in set(gone) - lets.keys() - set(found.conserved):
        lets[name] = Formula(name, "let", add(map(Ref, model.members(name))))
    for name in fast:
        lets[name] = replace(lets[name], description=model.compartments[name].description)
    slow = replace(slow, formulas={**_with_slow_forces(slow), **lets})
    summary = f"{', '.join(f'`{name}`' for name in fast)} are taken at their quasi-steady state."
    lost = [
        f"The scenario `{name}` is left out: its events change a fast compartment."
        for name in model.scenarios
        if name not in slow.scenarios
    ]
    return Step(without_units(slow, gone), (summary,), (*lost, *_assumptions(model, found)))


def _touches(event: Event, fast: Collection[str]) -> bool:
    ends = [
        end for a in event.actions for end in ((a.source, a.target) if isinstance(a, Move) else (a.target,))
    ]
    return any(end is not None and end.name in fast for end in ends)


def _sizes(model: Definition, conserved: Mapping[str, sympy.Expr]) -> Iterator[Parameter]:
    for name, total in conserved.items():
        value, description = starting_value(model, total), "A total that stays constant"
        if name not in model.populations:
            tidy = symbolic_model(model).tidy
            value, description = tidy(value), f"{description}: {formula_text(tidy(total))}"
        yield Parameter(name, to_expression(value), description=description)


def _slow_flows(model: Definition, fast: Collection[str]) -> Iterator[Flow]:
    """A flow between a slow and a fast compartment now leaves the model, or enters it."""
    for flow in model.flows:
        source, target = (
            None if end is None or end.name in fast else end for end in (flow.source, flow.target)
        )
        if source is not None:
            yield replace(flow, target=target)
        elif target is not None:
            amount = add(transfer.amount for transfer in model.transfers_of(flow))
            yield replace(flow, source=None, rate=amount, per_head=False)


def _slow_scenario(
    model: Definition, scenario: Scenario, fast: Collection[str], conserved: Mapping[str, sympy.Expr]
) -> Scenario:
    sizes, usual = _sizes(with_scenario(model, scenario.name), conserved), list(_sizes(model, conserved))
    resized = [Assignment(Ref(each.name), each.value) for each in sizes if each.value and each not in usual]
    settings, initial = (
        tuple(each for each in group if each.target.name not in fast)
        for group in (scenario.settings, scenario.initial)
    )
    return replace(scenario, settings=(*settings, *resized), initial=initial)


def _with_slow_forces(slow: Definition) -> dict[str, Formula]:
    """A force that acted on the fast compartments alone is now a mere step in a formula."""
    acting, pending = set(), [name for expr in slow.dynamics for name in names_in(expr)]
    while pending:
        if (name := pending.pop()) in slow.formulas and name not in acting:
            acting.add(name)
            pending += names_in(slow.formulas[name].value)
    return {
        name: each if name in acting else replace(each, kind="let") for name, each in slow.formulas.items()
    }


def _assumptions(model: Definition, found: QuasiSteady) -> Iterator[str]:
    for total in found.by_chance:
        yield (
            f"`{formula_text(total)}` is constant only because births and deaths balance at the present "
            "values. The reduced model holds only while they do."
        )
    if found.is_one_root:
        yield "The fast equations may have other solutions. This is the one that they reach from the start."
    for name, value in found.values.items():
        if name in model.populations and sign(value, symbolic_model(model).ranges) != 1:
            yield f"The reduced model holds only while `{name} = {formula_text(value)}` is positive."


def time_scales(model: Definition, slow: Definition, fast: Sequence[str]) -> TimeScales:
    """`slow` still has a let for each fast compartment. Raises ModelError if a value is missing."""
    numbers, at_start = numeric_model(model), Evaluator(slow)
    state = np.array([at_start.named(name)[0] for name in model.compartments])
    jacobian = numbers.rhs.by_state(state, constant_vector(model))
    if not np.isfinite(jacobian).all() or state.min() < 0:
        raise AnalysisError(
            "At the start, the fast compartments have no non-negative state at which to rest."
        )
    quick = numbers.indices(fast)
    settling = -np.linalg.eigvals(jacobian[np.ix_(quick, quick)]).real
    settling = settling[np.abs(settling) > 1e-10 * np.abs(settling).max()]  # less the conserved totals
    if not len(settling) or settling.min() < 0:
        raise AnalysisError("The fast compartments leave their steady state, so they cannot be held at it.")
    slow = pruned(slow)
    reduced = numeric_model(slow).rhs.by_state(np.delete(state, quick), constant_vector(slow))
    exits = np.abs(np.diag(reduced))
    quickest = max(exits.max(), np.abs(np.linalg.eigvals(np.nan_to_num(reduced))).max())
    return TimeScales(float(settling.min()), float(quickest), float(min(exits[exits > 0], default=0.0)))
