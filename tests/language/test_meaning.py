"""Flows, forces, inference of the infected, and the checks on them."""

import pytest

import compartml
from compartml.language.derivatives import new_infections
from compartml.language.values import evaluate
from tests.language.helpers import SIR, codes, rates

STATE = {"S": 7.0, "I": 3.0, "J": 2.0}
TWO_STAGES = (
    "population human: S, I, J\ninfected I, J\nforce f = 0.5 * I\nforce g = 0.25 * J\nlet both = f + g\n"
)


def entering(text):
    definition = compartml.parse(TWO_STAGES + text)._definition
    terms = new_infections(definition).items()
    return {name: float(evaluate(definition, term, state=list(STATE.values()))) for name, term in terms}


def test_a_population_as_a_source_means_each_of_its_compartments():
    model = compartml.parse("population human: S, I, J\nflow: human -> outside at 0.5\nflow: human -> J at 2")
    assert rates(model, STATE) == {"S": -17.5, "I": -7.5, "J": 19}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("flow: S -> I at f\nflow: I -> J at 9", {"I": 10.5, "J": 0}),
        ("flow: S -> I at both\nflow: I -> J at 9 + 2 * g", {"I": 14, "J": 3}),
        ("flow: outside -> J total 0.1 * g\nflow: S -> I at 1 - exp(-f)", {"I": 5.438089, "J": 0.05}),
        (
            "S' = -both * S\nI' = f * S - (2 * g + 9) * I\nJ' = g * (S + 2 * I) + 9 * I - J",
            {"I": 10.5, "J": 6.5},
        ),
        ("S' = 0\nI' = -(9 * I - both * S)\nJ' = -g * J + S * (1 - exp(-g))", {"I": 14, "J": 2.754285}),
    ],
)
def test_only_terms_with_a_force_are_new_infections(text, expected):
    assert entering(text) == pytest.approx(expected)


SEIRS = """
population human: S, E, I, R
flow: E -> I at 0.2
flow: I -> R at 0.1
flow: R -> S at 0.01
"""


@pytest.mark.parametrize(
    ("text", "infected"),
    [
        (SIR, ("I",)),
        (SIR.replace("beta * I", "beta * (human - S - R)"), ("I",)),
        (SEIRS + "force f = I\nflow: S -> E at f + 0.001", ("E", "I")),
        (SEIRS + "force f = I / human\nflow: S -> E at f", ("E", "I")),
        (SEIRS + "force f = S * I / (S + E + I + R)\nflow: S -> E total f", ("E", "I")),
        (SEIRS + "force f = I\nflow: S -> E at f\nflow relapse: R -> I at 0.01", ("E", "I", "R")),
        (SEIRS + "force f = E\nflow: S -> E at f", ("E",)),
        (SEIRS + "compartment B\nB' = 10 * I - B\nforce f = B / (5 + B)\nflow: S -> E at f", ("E", "I", "B")),
        (SEIRS + "force f = I\nflow: S -> E at f\nflow: outside -> S total 0.1 * human", ("E", "I")),
        ("compartment S, E, I\nforce f = I\nS' = I - f * S\nE' = f * S - E\nI' = E - I", ("E", "I")),
    ],
)
def test_the_infected_are_inferred(text, infected):
    definition = compartml.parse(text)._definition
    assert (definition.infected, definition.infected_is_inferred) == (infected, True)


def test_a_control_at_zero_hides_no_faulty_force():
    assert codes(SIR.replace("I / human", "I / human + imports") + "control imports = 0") == ["E304"]


def test_a_force_may_vanish_by_cancellation():
    assert codes(SIR.replace("beta * I", "beta * (human - S - R)") + "infected I") == []


@pytest.mark.parametrize(
    ("flow", "expected"),
    [
        ("let new = beta * S * I\nflow: S -> R at new", ["W103"]),
        ("flow: I -> R at lambda", []),
        ("flow: I -> R at 1 / (1 + I)", []),
        ("flow: S -> R total lambda", ["W104"]),
        ("flow: S -> R total min(S, 5)", []),
        ("flow: S -> R total 5 if S > 0 else 0", []),
    ],
)
def test_doubtful_flows_get_a_warning(flow, expected):
    assert codes(SIR + flow) == expected


@pytest.mark.parametrize(
    "line",
    [
        "scenario s { p = 2 }",
        "scenario s { p = steps(0.5, 10: 2) }",
        "scenario s { p = interpolate(t, 0: 0.5, 10: -1) }",
        "scenario s { p = 0 }",
        "event at 5 { p = 2 }",
    ],
)
def test_a_range_holds_wherever_the_value_is_set(line):
    assert codes(SIR + "parameter p = 0.5 in (0, 1]\nflow: R -> S at p\n" + line) == ["E401"]


@pytest.mark.parametrize(
    "line",
    [
        "event at 1 every 0 { I = 1 }",
        "period -1",
        "event at gamma { gamma = 1 }",
        "dimension d: 1..2\nparameter k[d] = t\nflow: R -> S at k[1]\nevent at 1 { k = 1 }",
    ],
)
def test_times_must_be_possible(line):
    assert codes(SIR + line) == ["E405"]


def test_an_event_takes_over_a_parameter_that_follows_time():
    model = compartml.parse(
        "compartment M\ncontrol u = 1\nM' = u\nevent when M > 5 { u = 10 }\n"
        "scenario s { u = steps(1, 3: 2, 6: 0) }"
    )
    stepped = compartml.parse(model.scenario("s").to_text())
    assert stepped.warnings == ()
    # M = 5 at t = 4 with the steps, and at t = 10 with u = 1/2.
    assert stepped.simulate([8], backend="numpy")["M"] == pytest.approx([45])
    assert stepped.with_values({"u": 0.5}).simulate([12], backend="numpy")["M"] == pytest.approx([25])


def test_a_force_that_was_written_as_a_let_is_named():
    text = "compartment S, I, U, W\nforce f = W\nlet g = I\nflow: S -> I at f\nflow: U -> W at g"
    with pytest.raises(compartml.ModelError, match="Should `g` be a `force`"):
        compartml.parse(text)
