import numpy as np
import pytest

import compartml
from compartml.analysis.invasion.formula import invasion_formula
from compartml.analysis.invasion.numbers import invasion_gradient, invasion_number
from compartml.support.errors import AnalysisError, InputError
from compartml.symbolic.model import symbolic_model

# With all rates of recovery 1, a strain alone leaves S = 1 / beta.
SUPERINFECTION = """
population h: S, A, B
strain mild: A
strain severe: B
parameter beta_a = 4, beta_b = 2, s = 0.5
force lambda_a = beta_a * A / h
force lambda_b = beta_b * B / h
flow: S -> A at lambda_a
flow: S -> B at lambda_b
flow: A -> B at s * lambda_b
flow: A -> S at 1
flow: B -> S at 1
initial S = 1
"""


def closed_forms(a, b, s=0.5):
    """The invasion numbers of the mild strain and of the severe one."""
    return a / b / (1 + s * (b - 1)), b * (1 / a + s * (1 - 1 / a))


@pytest.mark.parametrize(
    ("name", "strain", "cycle"),
    [
        ("handari2023", "vivax", 1.714398),
        ("handari2023", "falciparum", 1.212908),
        ("aldila2021", "vivax", 1.500051),
        ("aldila2021", "falciparum", 0.663196),
    ],
)
def test_the_papers(name, strain, cycle):
    definition = compartml.load(name)._definition
    assert invasion_number(definition, strain) ** 2 == pytest.approx(cycle, abs=1e-6)
    formula = invasion_formula(definition, strain).xreplace(symbolic_model(definition).values)
    assert float(formula) ** 2 == pytest.approx(cycle, abs=1e-6)


def test_the_gradient_moves_the_resident_too():
    definition, step = compartml.parse(SUPERINFECTION)._definition, 1e-20j
    for place, strain in enumerate(definition.strains):
        expected = [
            closed_forms(*(np.array([4, 2, 0.5]) + step * unit))[place].imag / step.imag for unit in np.eye(3)
        ]
        np.testing.assert_allclose(invasion_gradient(definition, strain, ["beta_a", "beta_b", "s"]), expected)


def test_with_no_resident_there_is_no_number():
    definition = compartml.parse(SUPERINFECTION).with_values({"beta_b": 0.5})._definition
    assert invasion_number(definition, "mild") is None
    with pytest.raises(AnalysisError, match="no other strain"):
        invasion_formula(definition, "mild")


def test_the_map_matches_the_closed_forms():
    result = compartml.parse(SUPERINFECTION).invasion(
        {"beta_a": (0.13, 6), "beta_b": (0.17, 3)}, points=(17, 13)
    )
    a, b = np.meshgrid(result.x, result.y)
    mild, severe = closed_forms(a, b)
    np.testing.assert_allclose(result.invasion["mild", "severe"], np.where(b > 1, mild, np.nan), rtol=1e-7)
    np.testing.assert_allclose(result.invasion["severe", "mild"], np.where(a > 1, severe, np.nan), rtol=1e-7)
    cases = [(a < 1) & (b < 1), (a > 1) & (severe < 1), (b > 1) & (mild < 1)]
    assert (result.outcome == np.select(cases, ["no infection", "mild", "severe"], "coexistence")).all()
    assert len(result.shares) == 4 and not result.caveats


def test_coexistence_thinner_than_the_grid_is_still_found():
    model = compartml.load("aldila2021")
    result = model.invasion(points=11)
    assert result.parameters == ("beta_1", "beta_2") and "coexistence" not in result.shares
    inside = dict(zip(result.parameters, result.slivers["coexistence"][0], strict=True))
    assert model.with_values(inside).equilibria()["coexistence"].stable


def test_says_what_is_wrong():
    with pytest.raises(AnalysisError, match="two strains"):
        compartml.load("seir").invasion()
    model = compartml.parse(SUPERINFECTION)
    with pytest.raises(InputError, match="two parameters"):
        model.invasion({"s": (0, 1)})
    with pytest.raises(InputError, match="at most"):
        model.invasion(points=100_000)
    with pytest.raises(AnalysisError, match="never occurs alone"):
        compartml.parse(SUPERINFECTION + "flow mutation: A -> B at 0.01").invasion(
            {"s": (0, 1), "beta_a": (0, 5)}
        )
