import pickle

import numpy as np
import pytest

import compartml
from compartml.language.algebra import ONE, ZERO, differentiate
from compartml.language.expression import Ref
from compartml.language.overrides import read_expression
from compartml.language.values import bounds, constant_vector, evaluate, initial_vector, value_derivatives

MODEL = compartml.parse("""
dimension age: child, adult
population human[age]: S, I
parameter mu = 0.1 in [0, 1]
parameter Lambda = 2000 * mu^2
parameter w[age] = [mu, 2]
flow: outside -> S total Lambda * w
flow: S -> I at mu
initial I[child] = 5, S = Lambda / mu * w - sum(b in age: I[b])
scenario slow { mu = 0.05; initial I = 1 }
""")


def test_what_is_defined_from_a_parameter_follows_it():
    changed = MODEL.with_values({"mu": 0.5})
    assert changed.parameters == {"mu": 0.5, "Lambda": 500, "w[child]": 0.5, "w[adult]": 2}
    assert changed.initial == {"S[child]": 495, "S[adult]": 1995, "I[child]": 5, "I[adult]": 0}
    assert MODEL.parameters["mu"] == 0.1


def test_a_parameter_that_is_set_no_longer_follows():
    assert MODEL.with_values({"Lambda": 70}).with_values(mu=0.5).parameters["Lambda"] == 70


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({"w": 3}, [3, 3]),
        ({"w": np.array([3, 4])}, [3, 4]),
        ({"w": "[1/2, 10 * mu]"}, [0.5, 1]),
        ({"w[adult]": np.float32(3)}, [0.1, 3]),
        ({"w": "2 * w"}, [0.2, 4]),
        ({"w[child]": "w[adult] + 1"}, [3, 2]),
    ],
)
def test_strata_are_set_together_or_alone(values, expected):
    assert list(MODEL.with_values(values).parameters.values())[2:] == pytest.approx(expected)


def test_a_scenario_sets_values_and_the_start():
    assert MODEL.scenario("slow").initial == pytest.approx(
        {"S[child]": 3, "S[adult]": 198, "I[child]": 1, "I[adult]": 1}
    )


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"muu": 1}, "Did you mean `mu`"),
        ({"mu": 2}, "outside its range"),
        ({"mu": float("nan")}, "not a finite number"),
        ({"mu": None}, "not a finite number"),
        ({"mu": "Lambda"}, "circular"),
        ({"mu": "__import__('os')"}, "E101"),
        ({"w[teen]": 1}, "Choose from child, adult"),
        ({"w": [1, 2, 3]}, "a list of 2"),
        ({"human": 1}, "is a population"),
        ({"I": -1}, "below zero"),
    ],
)
def test_bad_values_are_refused(values, message):
    with pytest.raises(compartml.ModelError, match=message):
        MODEL.with_values(values)


def test_a_model_is_immutable_and_picklable():
    with pytest.raises(AttributeError):
        MODEL.name = "other"
    assert pickle.loads(pickle.dumps(MODEL.with_values({"mu": 0.5}))).parameters["Lambda"] == 500


def test_numeric_work_names_every_missing_value():
    model = compartml.parse("compartment M\nparameter a, b\nparameter c = 2 * a\nM' = b + c")
    assert model.parameters == {"a": None, "b": None, "c": None}
    with pytest.raises(compartml.ModelError, match=r"(?s)`a` has no value.*`b` has no value"):
        constant_vector(model._definition)
    assert model.with_values({"a": 1}).parameters == {"a": 1, "b": None, "c": 2}


def test_batches_follow_definitions():
    varied = {"mu": np.array([0.1, 0.5]), "I[adult]": 10}
    np.testing.assert_allclose(
        constant_vector(MODEL._definition, varied), [[0.1, 20, 0.1, 2], [0.5, 500, 0.5, 2]]
    )
    np.testing.assert_allclose(
        initial_vector(MODEL._definition, varied), [[5, 385, 5, 10], [485, 1985, 5, 10]]
    )


def test_derivatives_follow_definitions():
    constants, initial = value_derivatives(MODEL._definition, ["mu", "Lambda", "I[child]"])
    np.testing.assert_allclose(constants, [[1, 400, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]])
    np.testing.assert_allclose(initial, [[400, 4000, 0, 0], [1, 20, 0, 0], [-1, -1, 1, 0]])


def test_a_parameter_is_positive_unless_it_says_otherwise():
    definition = compartml.parse(
        "compartment M\nparameter a = 1, b = -1, c in [-2, inf)\nM' = a + b + c"
    )._definition
    assert [bounds(definition, name) for name in "abc"] == [(0, np.inf), (-np.inf, np.inf), (-2, np.inf)]


@pytest.mark.parametrize(
    "text",
    [
        "mu^3 / (1 + mu) - mu^mu + 2^mu",
        "exp(mu) * log(mu) + sqrt(mu) * tanh(mu)",
        "sin(mu) / cos(mu) + abs(-mu) + floor(mu)",
        "min(mu, 1) * max(mu, 0.2) + (mu if mu < 1 else 0)",
        "interpolate(mu, 0: 1, 0.2: 3, 0.5: 2, 1: 9) + steps(mu, 5: 1) + sum(a in age: mu * mu)",
    ],
)
def test_differentiation_matches_finite_differences(text):
    definition = MODEL._definition
    expr = read_expression(definition, text)
    slope = differentiate(expr, lambda node: ONE if node == Ref("mu") else ZERO)
    low, high = evaluate(definition, expr, varied={"mu": np.array([0.3 - 1e-6, 0.3 + 1e-6])})
    assert evaluate(definition, slope, varied={"mu": 0.3}) == pytest.approx((high - low) / 2e-6, rel=1e-7)
