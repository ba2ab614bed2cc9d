import math

import pytest

import compartml
from compartml.support.errors import AnalysisError, InputError
from tests.analysis.reproduction.models import BIRTHS, SIR, WITHOUT_VALUES, assert_same, sir

PAPERS = [
    ("handari2023", "R0[falciparum]^2", {"alpha": -1.354839, "mu_h": -1.036657, "gamma_1": -0.963343}),
    ("aldila2021", "type_number[human, falciparum]", {"A_h": -1, "mu_h": 0.995803, "mu_v": -2}),
    ("adewale2017", "R0", {"phi": 1, "mu_v": -0.652672, "kappa_h": -0.495380, "tau": -0.003786}),
    ("marom2023", "R0", {"mu_h": 0.483051, "delta_h": -0.423729, "eta_h": -0.059322}),
    ("aldila2022", "R0", {"u1": -0.194223, "eta": 0.194298, "p": -0.639438, "kappa": -0.127564, "xi": 0}),
]
BALANCED_LARVAE = """
population bird: S, I
population mosquito: L, U, W
parameter b = 0.1
parameter m = 0.07
parameter mu_L = 0.02
parameter mu = 0.03
parameter births = mu * (m + mu_L) / m
force bitten = b * W / bird
force biting = b * I / bird
flow: S -> I at bitten
flow: I -> S at 0.1
flow: outside -> L total births * (U + W)
flow: L -> U at m
flow: L -> outside at mu_L
flow: U -> W at biting
flow: U -> outside at mu
flow: W -> outside at mu
initial S = 10, U = 150, L = 10
"""


@pytest.mark.parametrize(("name", "of", "expected"), PAPERS)
def test_the_papers(name, of, expected):
    found = compartml.load(name).elasticity(of)
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-6)
    sizes = [round(abs(size), 9) for size in found.elasticities.values()]
    assert sizes == sorted(sizes, reverse=True)


@pytest.mark.parametrize(
    ("model", "of", "name"),
    [
        (compartml.load("ross_macdonald"), "R0", "mu_v"),
        (compartml.parse(sir("beta * I")), "R0", "I"),
        (compartml.parse(BALANCED_LARVAE), "R0", "m"),
        (compartml.load("adewale2017"), "endemic(I_h / human)", "tau"),
        (compartml.load("aldila2021"), "invasion[vivax]", "gamma_1"),
    ],
    ids=["a parameter that another follows", "initial value", "weights of a total", "endemic", "invasion"],
)
def test_it_agrees_with_what_setting_the_value_does(model, of, name):
    found, value = model.elasticity(of, parameters=[name]), {**model.parameters, **model.initial}[name]
    moved = (model.with_values({name: value * factor}) for factor in (1 - 1e-5, 1 + 1e-5))
    low, high = (each.elasticity(of, parameters=[]).value for each in moved)
    assert found[name] == pytest.approx((high - low) / 2e-5 / found.value, rel=1e-5)


def test_formulas():
    formulas = compartml.load("ross_macdonald").elasticity().formulas
    assert (formulas["a"], formulas["mu_v"] * 2) == (1, -1)
    assert_same(formulas["gamma"], "-gamma / (2 * (gamma + u))")


def test_tied_strains_have_elasticities_only_for_what_they_share():
    second = "population people: J\nparameter b = 0.5\nforce other = b * J / people\n"
    found = compartml.parse(SIR + second + "flow: S -> J at other\nflow: J -> R at gamma").elasticity()
    assert found["gamma"] == pytest.approx(-1)
    assert math.isnan(found["beta"])
    assert "`beta` and `b`" in found.caveats[0]


def test_a_rate_that_must_equal_another_has_none():
    found = compartml.parse(SIR + "parameter b = 0.02\n" + BIRTHS + "b * people").elasticity()
    assert [name for name, size in found.elasticities.items() if math.isnan(size)] == ["b", "mu"]


def test_refusals():
    with pytest.raises(AnalysisError, match="relative change"):
        compartml.parse(SIR).elasticity("dfe(R)")
    with pytest.raises(InputError, match="Did you mean `beta`"):
        compartml.parse(SIR).elasticity(parameters=["bta"])


def test_without_values_there_are_still_formulas():
    found = compartml.parse(WITHOUT_VALUES).elasticity()
    assert_same(found.formulas["gamma"], "-gamma / (gamma + mu)")
    assert (found["beta"], math.isnan(found["gamma"]), math.isnan(found.value)) == (1, True, True)


def test_migration_between_equal_patches_has_no_effect():
    model = compartml.parse("""
        dimension patch: 1..7
        population people[patch]: S, I
        parameter m = 0.1
        force lambda[i in patch] = 0.3 * I[i] / people[i]
        flow [i in patch]: S[i] -> I[i] at lambda[i]
        flow [i in patch]: I[i] -> S[i] at 0.1
        flow [i in patch if i < 7]: S[i] -> S[i + 1] at m
        flow [i in patch if i > 1]: S[i] -> S[i - 1] at m
        initial S = 100, I[3] = 1
    """)
    assert model.elasticity()["m"] == 0
