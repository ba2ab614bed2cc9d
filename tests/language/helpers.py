"""What the language tests share."""

import pytest

import compartml
from compartml.language.derivatives import derivatives
from compartml.language.expansion import expand
from compartml.language.values import evaluate

SIR = """
population human: S, I, R
parameter beta = 0.3
parameter gamma = 0.1
force lambda = beta * I / human
flow infection: S -> I at lambda
flow recovery: I -> R at gamma
initial S = 990, I = 10
"""


def faults(text):
    with pytest.raises(compartml.ModelError) as raised:
        compartml.parse(text)
    return [found for found in raised.value.diagnostics if found.severity == "error"]


def codes(text):
    try:
        return [found.code for found in compartml.parse(text).warnings]
    except compartml.ModelError as error:
        return [found.code for found in error.diagnostics]


def rates(model, state=None, time=0.0):
    """Each compartment's derivative, at `state` (by name, 0 if not given) or at the initial values."""
    flat = expand(model._definition)
    vector = None if state is None else [state.get(name, 0.0) for name in model.compartments]
    return {
        name: float(evaluate(flat, rate, state=vector, time=time)) for name, rate in derivatives(flat).items()
    }


def value_of(expression):
    return compartml.parse(f"compartment M\nM' = k\nparameter k = {expression}").parameters["k"]
