"""Kinds of model whose R0 is known in closed form."""

import math

import numpy as np
import pytest

import compartml
from tests.analysis.reproduction.models import (
    AQUATIC,
    BIRTHS,
    SIR,
    TWO_BIRDS,
    VACCINATION,
    assert_same,
    patches,
    sir,
    written,
)

RELAPSE = """
population people: S, E, I, T
compartment D
parameter beta = 13
parameter mu = 0.02
parameter k = 0.005
parameter r = 2
parameter p = 0.1
parameter w = 0.03
force lambda = beta * I / people
flow: outside -> S total 100
flow: people -> D at mu
flow: S -> E at (1 - p) * lambda
flow: S -> I at p * lambda
flow: E -> I at k
flow: I -> T at r
flow: T -> I at w
"""
RESERVOIR = """
compartment S, I, R, B
parameter N = 10000
parameter a = 0.2
parameter K = 1e6
parameter xi = 10
parameter delta = 0.3
parameter g = 0.2
parameter mu = 1e-4
force lambda = a * B / (K + B)
S' = mu * N - lambda * S - mu * S
I' = lambda * S - (g + mu) * I
R' = g * I - mu * R
B' = xi * I - delta * B
"""
STAGES = """
population adults: S, I1, I2, A
parameter Lambda
parameter mu
parameter b1
parameter b2
parameter s1
parameter s2
force lambda = (b1 * I1 + b2 * I2) / (adults - A)
flow: outside -> S total Lambda
flow: adults -> outside at mu
flow: S -> I1 at lambda
flow: I1 -> I2 at s1
flow: I2 -> A at s2
"""
WITHOUT_S = """
compartment I, R
parameter beta = 0.5
parameter gamma = 0.2
force lambda = beta * I / 100
I' = lambda * (100 - I - R) - gamma * I
R' = gamma * I
initial I = 1
"""
WARD = """
population people: H, D
parameter h = 0.1
parameter cure = 0.07
parameter death = 0.013
flow: I -> H at h
flow: H -> R at cure
flow: H -> D at death
"""
MOSQUITOES = "K * (eta * phi - mu * (eta + mu_A)) / (mu * phi)"
BIRDS = "a^2 * mosquito * (crow / g1 + jay / g2) / (m * (crow + jay)^2)"
CASES = {
    "closed": (SIR, "beta / gamma", 5),
    "mass action": (sir("beta * I"), "beta * people / gamma", 5000),
    "susceptibles left out": (WITHOUT_S, "beta / gamma", 2.5),
    "balanced births": (SIR + BIRTHS + "mu * people", "beta / (gamma + mu)", 0.5 / 0.12),
    "defined beside zero": (sir("beta * I / people if I > 0 else 0"), "beta / gamma", 5),
    "capped treatment": (SIR + "flow: I -> R total min(gamma * I, 3)", "beta / (2 * gamma)", 2.5),
    "a ward with two ways out": (SIR + WARD, "beta / (gamma + h)", 2.5),
    "vaccination": (VACCINATION, "beta * (omega + (1 - e) * nu) / (gamma * (nu + omega))", 7 / 3),
    "relapse": (RELAPSE, "beta * (k + p * mu) / (k + mu) / (r + mu - r * w / (w + mu))", 13 * 0.28 / 0.82),
    "reservoir": (RESERVOIR, "a * xi * N / (K * delta * (g + mu))", 0.02 / (0.3 * 0.2001)),
    "aquatic stage": (AQUATIC, f"sqrt(b^2 * {MOSQUITOES} / (human * gamma * mu))", (4 * 2.235) ** 0.5),
    "two hosts and vertical": (TWO_BIRDS, f"p / 2 + sqrt(p^2 / 4 + {BIRDS})", 0.05 + 31.8775**0.5),
}


@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name):
    text, formula, value = CASES[name]
    result = compartml.parse(text).r0()
    assert result.value == pytest.approx(value)
    assert_same(result.formula, formula)
    assert result.caveats == []


def test_a_formula_needs_no_values():
    result = compartml.parse(STAGES).r0()
    assert_same(result.formula, "b1 / (s1 + mu) + b2 * s1 / ((s1 + mu) * (s2 + mu))")
    assert result.to_dict()["R0"] is None
    with pytest.raises(compartml.ModelError, match="b1"):
        _ = result.value


def test_a_missing_value_that_plays_no_part_is_no_obstacle():
    assert compartml.parse(SIR + "parameter omega\nflow: R -> S at omega").r0().value == pytest.approx(5)


def test_a_closed_population_is_never_taken_to_be_empty():
    unset = {"S": 0, "I": 0}
    assert compartml.parse(SIR).with_values(unset).r0().value == pytest.approx(5)
    result = compartml.parse(sir("beta * I")).with_values(unset).r0()
    assert_same(result.formula, "beta * people / gamma")
    with pytest.raises(ValueError, match="initial S"):
        _ = result.value


def test_the_infected_of_typed_equations_return_to_the_susceptibles_but_the_pathogen_does_not():
    model = compartml.parse(
        RESERVOIR.replace("mu * N", "mu * (S + I + R)") + "initial S = N - 7, I = 7, B = 500"
    )
    assert model.r0().dfe == pytest.approx({"S": 10000, "I": 0, "R": 0, "B": 0})


def test_those_who_start_immune_stay_so():
    result = compartml.parse(SIR).with_values({"R": 250}).r0()
    assert result.value == pytest.approx(4)
    assert "not wholly susceptible" in result.caveats[0]
    assert "dfe(S)" in str(result)


def test_a_tally_of_deaths_need_not_rest():
    assert compartml.parse(RELAPSE).r0().dfe == {"S": pytest.approx(5000), "E": 0, "I": 0, "T": 0, "D": None}


def test_logistic_growth_with_immigration_gives_a_root():
    births = "parameter r = 0.03\nparameter K = 5000\n" + BIRTHS + "3 + r * people * (1 - people / K)"
    result = compartml.parse(sir("beta * I") + births).r0()
    size = max(np.roots([-0.03 / 5000, 0.01, 3]))
    assert result.dfe["S"] == pytest.approx(size)
    assert_same(
        result.formula, "beta * (r - mu + sqrt((r - mu)^2 + 12 * r / K)) * K / (2 * r * (gamma + mu))"
    )


def test_a_state_without_a_closed_form_is_numeric():
    result = compartml.parse(sir("beta * I") + BIRTHS + "exp(-people)").r0()
    size = result.dfe["S"]
    assert math.exp(-size) == pytest.approx(0.02 * size)
    assert result.value == pytest.approx(0.5 * size / 0.12)
    assert (result.formula, "no closed form" in result.why_no_formula) == (None, True)
    assert "beta * dfe(S)" in str(result)


@pytest.mark.parametrize(
    ("text", "conditions"),
    [
        (AQUATIC, ["eta * phi > mu * (eta + mu_A)"]),
        (SIR + "parameter b = 0.02\n" + BIRTHS + "b * people", ["Eq(b, mu)"]),
        (SIR + "parameter b = mu\n" + BIRTHS + "b * people", []),
        (SIR + "parameter v = 0.01\nflow: outside -> I total v * I", ["gamma > v"]),
    ],
    ids=["mosquitoes persist", "rates happen to be equal", "rates are defined equal", "infection ends"],
)
def test_a_formula_says_where_it_holds(text, conditions):
    assert list(compartml.parse(text).r0().conditions) == list(map(written, conditions))


def test_a_type_number_exists_only_if_control_of_that_host_can_suffice():
    numbers = compartml.parse(TWO_BIRDS).r0().type_numbers
    assert numbers == {"crow": None, "jay": None, "mosquito": pytest.approx(0.1 + 31.875)}


def test_a_contact_matrix_of_three_groups_gives_a_number_and_says_why_no_formula():
    result = compartml.parse("""
dimension age: child, adult, elder
population human[age]: S, I
parameter gamma[age] = [0.1, 0.2, 0.3]
parameter C[age, age] = [[3, 1, 1], [1, 2, 1], [0.5, 1, 2]]
force lambda[a in age] = sum(b in age: C[a, b] * I[b] / human[b])
flow infection[a in age]: S[a] -> I[a] at lambda[a]
flow recovery[a in age]: I[a] -> S[a] at gamma[a]
initial S[a in age] = 1000, I[child] = 1
""").r0()
    matrix = np.array([[3, 1, 1], [1, 2, 1], [0.5, 1, 2]]) / [0.1, 0.2, 0.3]
    assert result.value == pytest.approx(max(np.linalg.eigvals(matrix).real))
    assert "degree 3" in result.why_no_formula


@pytest.mark.parametrize("count", [8, 130], ids=["dense", "sparse"])
def test_patches_against_a_matrix_built_by_hand(count):
    model = patches(count)
    moves = 0.01 * (np.eye(count, k=1) + np.eye(count, k=-1))
    staying = np.linalg.inv(np.diag(0.02 + moves.sum(axis=0)) - moves)
    mosquitoes = 2000 * (1 + 0.3 * np.sin(np.arange(1, count + 1)))
    cycle = max(np.linalg.eigvals(0.1 * mosquitoes[:, None] / 1000 * staying).real)
    result = model.r0()
    assert result.value == pytest.approx(cycle**0.5, rel=1e-9)
    assert result.type_numbers["human"] == pytest.approx(cycle, rel=1e-9)
    assert "too long" in result.why_no_formula
    assert [model.elasticity()[name] for name in ("b", "L", "mu")] == pytest.approx([1, 0.5, -1])


def test_a_large_model_with_logistic_mosquitoes():
    model = patches(90, births="0.3 * mosquito[i] * (1 - mosquito[i] / (15 * L))")
    assert model.r0().value == pytest.approx((0.1 * 0.1 * 2 / (0.02 * 0.1)) ** 0.5)
