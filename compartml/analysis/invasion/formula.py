"""A strain's invasion number in closed form."""

from __future__ import annotations

import sympy

from compartml.analysis.equilibria.formulas import closed_form
from compartml.analysis.equilibria.notation import notation
from compartml.analysis.invasion.numbers import resident_state
from compartml.analysis.reproduction.formula import radius_formula
from compartml.analysis.reproduction.generation import strain_indices
from compartml.language.definition import Definition
from compartml.support.errors import AnalysisError


def invasion_formula(definition: Definition, strain: str) -> sympy.Expr:
    """Unbudgeted. It holds wherever the other strains have the kind of equilibrium that they have now."""
    names, state = notation(definition), resident_state(definition, strain)
    try:
        formulas = closed_form(names, state)
    except AnalysisError as error:
        raise AnalysisError(f"The equilibrium that `{strain}` invades has no closed form: {error}.") from None
    infected = [definition.state_names[k] for k in strain_indices(definition, strain)]
    return radius_formula(definition, formulas, infected, names.point(state))
