import json
import pickle

import pytest
from click.testing import CliRunner

import compartml
from compartml.cli import main

# R0 = beta / (gamma + mu + u) = 2.5, and the endemic state is S = 400, I = 60, R = 540.
SIR = """
population human: S, I, R
parameter beta = 0.25, gamma = 0.09, mu = 0.01
parameter Lambda = 1000 * mu
control u = 0 in [0, 1]
force lambda = beta * I / human
flow: outside -> S total Lambda
flow: S -> I at lambda
flow: I -> R at gamma + u
flow: human -> outside at mu
initial S = 990, I = 10
"""
CLOSED = """
population human: S, I, R
parameter b = 0.0003, gamma = 0.1, N = 1000
force lambda = b * I
flow: S -> I at lambda
flow: I -> R at gamma
"""
GROUPS = """
dimension group: 1..4
population human[group]: S, I
parameter beta[group] = [0.1, 0.2, 0.3, 0.4], gamma = 0.5
force lambda = sum(g in group: beta[g] * I[g]) / human
flow [g in group]: S[g] -> I[g] at lambda
flow [g in group]: I[g] -> S[g] at gamma
initial S = 250
"""


def verdicts(text, *lines):
    return compartml.parse("\n".join([text, *lines])).verify().claims


def verdict(text, statement):
    return verdicts(text, f"claim {statement}")[0]


def outcomes(text, statements):
    """All in one file, so that they share its analysis."""
    found = verdicts(text, *(f"claim {statement}" for statement in statements))
    return dict(zip(statements, (each.holds for each in found), strict=True))


def test_a_number_is_good_to_its_last_printed_digit():
    expected = {
        "R0 = 2.50": True,
        "R0 = 2.49": True,
        "R0 = 2.490": False,
        "R0 = 2.51": True,
        "R0 = 2.52": False,
        "R0 = 3": True,
        "R0 = 3.0": False,
        "2.5 = R0": True,
        "R0 = 5 / 2": True,
        "R0 = 7 / 3": False,
        "R0 = 2.6 within 0.11": True,
        "R0 = 2.501 within 0": False,
        "R0 = beta / gamma within 0.3": True,
        "dfe(S) = 1000": True,
        "dfe(S) = 999": False,
        "dfe(S) = 1010": False,
        "dfe(S) = 1.01e3": True,
        "-R0 * 1.4236e-5 = -3.56e-5": True,
        "-R0 * 1.4236e-5 = -3.54e-5": False,
        "R0 * 1.4236e-5 = -3.56e-5": False,
        "R0 * 1.4236e-5 = 3.56 * 10^-5": True,
        "R0 * 1e-20 = 2.7e-20": False,
        "elasticity(R0, beta) = 1.00": True,
        "elasticity(R0, gamma) = -1.00": False,
        "critical(u) = 0.15": True,
        "R0 = 1.25 for beta = 0.125": True,
        "R0 > 1": True,
        "R0 <= 2.5": True,
        "R0 < 2.5": False,
        "1 > R0": False,
    }
    assert outcomes(SIR, expected) == expected


def test_a_whole_number_that_barely_says_anything_is_noted():
    found = verdict(SIR, "elasticity(R0, mu) = 0")
    assert found.holds
    assert "Write 0.00" in found.notes[0]


def test_a_formula_must_be_an_identity():
    expected = {
        "R0 = beta / (gamma + mu + u)": True,
        "R0 = beta * Lambda / (1000 * mu * (gamma + mu + u))": True,
        "R0^2 = sqrt(beta^4) / (gamma + mu + u)^2": True,
        "R0 = beta / (gamma + mu)": False,
        "R0 = beta / (gamma + mu) for u = 0": True,
        "R0_basic = beta / (gamma + mu)": True,
        "R0 = beta / (gamma + mu + u + mu^12)": False,
        "R0 = beta / (10 * mu + u)": False,
        "R0 = beta / (10 * mu + u) for gamma = 9 * mu": True,
        "critical(beta) = gamma + mu + u": True,
        "elasticity(R0, gamma) = -gamma / (gamma + mu + u)": True,
        "partial(R0, beta) = 1 / (gamma + mu + u)": True,
        "I' = beta * S * I / (S + I + R) - (gamma + u + mu) * I": True,
        "I' = (gamma + mu + u) * (R0 * S / human - 1) * I": True,
        "I' = lambda * S - (gamma + mu) * I": False,
        "human' = Lambda - mu * human": True,
        "human' = 0": False,
        "S' = Lambda for S = 0": True,
        "lambda = beta * I / human": True,
        "lambda = beta * I / 1000": False,
        "partial(R', I) = gamma + u": True,
        "S' <= Lambda - mu * S": True,
        "I' <= 0": False,
        "F(I, I) = beta": True,
        "V(I, I) = 0": False,
        "K(I, I) = R0": True,
        "jacobian(S, I) = -beta": True,
        "eigenvalue = beta - gamma - mu - u": True,
        "eigenvalue = beta - gamma - u": False,
    }
    assert outcomes(SIR, expected) == expected


def test_equilibria():
    expected = {
        "equilibrium(S = 400.0, I = 60.0, R = 540.0) is stable": True,
        "equilibrium(S = 400.0, I = 60.0) is unstable": False,
        "equilibrium(S = 400.0, I = 61.0)": False,
        "equilibrium(S = 401, I = 61) within 2": True,
        "equilibrium(I = 0) is unstable": True,
        "equilibrium(S = Lambda / mu, I = 0, R = 0) is unstable": True,
        "equilibrium(S = Lambda / mu, I = 0, R = 0) is stable": False,
        "equilibrium(S = Lambda / gamma, I = 0, R = 0)": False,
        "equilibrium(S = 1000 / R0) is stable": True,
        "equilibrium(S = 1000 / R0, I = Lambda * (R0 - 1) / beta, R = (gamma + u) * I / mu)": True,
        "endemic(I) = Lambda * (R0 - 1) / beta": True,
        "endemic(I) = Lambda * (R0 - 1) / gamma": False,
        "endemic(I) = -Lambda": False,
        "endemic(I / human) = 0.0600": True,
        "endemic_count = 1": True,
        "endemic_count = 2": False,
        "stable(eigenvalue) = -0.0125": True,
        "stable(eigenvalue_imaginary) = 0.0367": True,
    }
    assert outcomes(SIR, expected) == expected


def test_a_conserved_total_keeps_its_name_and_follows_the_initial_values():
    counted = {
        "R0 = b * human / gamma": True,
        "R0 = b * 1000 / gamma": False,
        "R0 = b * N / gamma": False,
        "R' = gamma * (N - S - R)": False,
        "equilibrium(S = human, I = 0, R = 0)": True,
        "equilibrium(S = 1000, I = 0, R = 0) is unstable": True,
        "equilibrium(S = 200, I = 0, R = 800)": True,
        "equilibrium(S = 200, I = 50, R = 750)": False,
    }
    tied = {"R0 = b * human / gamma": True, "R0 = b * N / gamma": True, "R' = gamma * (N - S - R)": True}
    assert outcomes(CLOSED + "initial S = 990, I = 10", counted) == counted
    assert outcomes(CLOSED + "initial I = 10, S = N - I", tied) == tied


def test_births_that_only_happen_to_equal_deaths_are_an_assumption():
    text = SIR.replace("total Lambda", "total b * human") + "parameter b = 0.01"
    found = verdict(text, "R0 = beta / (gamma + mu + u)")
    assert found.holds
    assert "b = mu" in found.notes[0]


def test_the_largest_of_two_strains_is_not_just_the_present_winner():
    text = SIR.replace("S, I, R", "S, I, J, R") + "parameter c = 0.1\nforce other = c * J / human\n"
    text += "flow: S -> J at other\nflow: J -> R at gamma\n"
    expected = {
        "R0 = beta / (gamma + mu + u)": False,
        "R0 = max(c / (gamma + mu), beta / (gamma + mu + u))": True,
    }
    assert outcomes(text, expected) == expected


def test_strata():
    expected = {
        "R0 = sum(g in group: beta[g] * human[g]) / (human * gamma)": True,
        "R0 = beta[4] / gamma": False,
        "I[2]' = lambda * S[2] - gamma * I[2]": True,
        "I' = lambda * S - gamma * I": True,
        "R0 = 0.600 for beta[1] = 0.3": True,
    }
    assert outcomes(GROUPS, expected) == expected


def test_a_model_without_values_still_has_identities():
    text = SIR.replace("beta = 0.25", "beta")
    expected = {"R0 = beta / (gamma + mu + u)": True, "R0 = beta / gamma": False, "R0 = 2.5": None}
    assert outcomes(text, expected) == expected


def test_a_seasonal_model_has_identities_in_time_but_no_single_jacobian():
    text = CLOSED.replace("b * I", "b * (1 + cos(2 * pi * t) / 2) * I") + "period 1\ninitial S = 990, I = 10"
    expected = {"R0 = 3.0000": True, "S' = -1.5 * b * S * I": False, "F(I, I) = 1.5 * b * human": None}
    assert outcomes(text, expected) == expected


def test_bifurcations():
    text = "extends marom2023"
    expected = {"fold(r) = 13.213650": True, "bifurcation_a(r) > 0": True, "endemic(I_h) = 61.9952": True}
    assert outcomes(text, expected) == expected


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("R0 = 6.25", "square of `R0`"),
        ("R0 = 0.400", "reciprocal"),
        ("R0 = 250.0", "times 100"),
        ("R0 = (beta / (gamma + mu + u))^2", "square of `R0`"),
        ("R0 = beta * mu / (gamma * (gamma + mu + u))", "factor `mu / gamma`"),
        ("R0 = beta / (gamma - mu + u)", "`-mu` has the wrong sign"),
        ("R0 = beta / (gamma + mu)", "holds where `u = 0`"),
        ("S' = Lambda - lambda * S", "`-mu * S` is missing"),
        ("I' = lambda * S - (gamma + u) * I", "`-mu * I` is missing"),
        ("R' = (gamma + u) * I + mu * R", "`mu * R` has the wrong sign"),
        ("R' = (gamma + u) * I - mu * R + Lambda", "`Lambda` does not belong"),
        ("R' = (gamma + u) * I - mu * I", "has `-mu * I` where the model has `-mu * R`"),
        ("equilibrium(S = 400.0, I = 60.0) is unstable", "it is stable"),
    ],
)
def test_hints(statement, words):
    assert words in verdict(SIR, statement).hint


def test_a_counterexample_is_one():
    found = verdict(SIR, "R0 = beta / (gamma + mu)")
    at = found.counterexample
    assert found.claimed == pytest.approx(at["beta"] / (at["gamma"] + at["mu"]))
    assert found.actual == pytest.approx(at["beta"] / (at["gamma"] + at["mu"] + at["u"]))
    assert found.actual != pytest.approx(found.claimed)


@pytest.mark.parametrize(
    "statement",
    [
        "endemic(I) = 5 for beta = 0.01",
        "critical(Lambda) = 3",
        "R0 / (beta - 0.25) = 1",
        "R0 = sqrt(-beta)",
        "F(S, I) = beta",
        "R0 = 2 within -1",
        "I' = 0 within 1",
    ],
)
def test_what_cannot_be_evaluated_never_passes(statement):
    result = compartml.parse(f"{SIR}claim {statement}\nerratum {statement}").verify()
    assert [(each.holds, each.passed) for each in result.claims] == [(None, False)] * 2
    assert result.claims[0].hint in " ".join(str(result).split())


def test_claims_in_a_scenario_are_about_it():
    model = compartml.parse(f"""{SIR}
        claim "base" R0 = 2.50
        scenario treated {{
          u = 0.1
          claim "number" R0 = 1.25
          claim "formula" R0 = beta / (gamma + mu + 0.1)
        }}
    """)
    found = [(each.label, each.scenario, each.holds) for each in model.verify().claims]
    assert found == [("base", None, True), ("number", "treated", True), ("formula", "treated", True)]
    assert [each.label for each in model.scenario("treated").verify().claims] == ["number", "formula"]
    assert pickle.loads(pickle.dumps(model.verify())).passed


@pytest.mark.parametrize(
    ("line", "status", "holds"),
    [
        ('claim "A" R0 = 2.5', 0, True),
        ('claim "A" R0 = 3.5', 1, False),
        ('erratum "A" R0 = 3.5', 0, False),
        ('erratum "A" R0 = 2.5', 1, True),
    ],
)
def test_the_command(tmp_path, line, status, holds):
    path = tmp_path / "model.cmp"
    path.write_text(SIR + line)
    result = CliRunner().invoke(main, ["verify", str(path), "--json"])
    (claim,) = json.loads(result.stdout)["claims"]
    assert (result.exit_code, claim["label"], claim["holds"]) == (status, "A", holds)


def test_a_model_without_claims_says_so():
    result = CliRunner().invoke(main, ["verify", "sir"])
    assert (result.exit_code, "no claims" in result.stdout) == (0, True)


def test_an_identity_is_tried_on_every_branch():
    rest = "/ (gamma + mu + u)"
    expected = {
        f"R0 = min(beta, 50) {rest}": False,
        f"R0 = (1e4 - abs(1e4 - beta)) {rest}": False,
        f"R0 = (beta if gamma > 1e-6 else 0) {rest}": False,
        f"R0 = (0 if beta == 50.123 else beta) {rest}": None,
        f"R0 = (min(beta, 50) + max(beta, 50) - 50) {rest}": True,
        f"R0 = min(beta, beta + mu) {rest}": True,
    }
    assert outcomes(SIR, expected) == expected


def test_a_hopf_point():
    """Rosenzweig and MacArthur's prey rest at x = 1, which turns unstable once K passes 1 + 2 x."""
    grazing = """
    compartment x, y
    parameter K = 2
    x' = x * (1 - x / K) - x * y / (1 + x)
    y' = 2 * x * y / (1 + x) - y
    initial x = 1, y = 1
    """
    expected = {"hopf(K) = 3.000": True, "hopf(K) = 3.100": False}
    assert outcomes(grazing, expected) == expected
