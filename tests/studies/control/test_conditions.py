import sympy

import compartml

MODEL = compartml.parse(
    """
    population N: S, I
    parameter beta = 0.5
    parameter B = 2
    control u = 0 in [0, 0.9]
    control v = 0 in [0, 1]
    parameter cure = 0.1 + v
    force lambda = beta * (1 - u) * I / N
    flow infection: S -> I at lambda
    flow recovery: I -> S at cure
    initial S = 99, I = 1
    """
)
S, I, N, beta, B, u, v, p, q, nu = sympy.symbols("S I N beta B u v lambda_S lambda_I nu_1")
INFECTION = beta * (1 - u) * I * S / (S + I)


def same(formula, expected):
    return sympy.simplify(formula.xreplace({N: S + I}) - expected) == 0


def test_conditions_match_a_derivation_by_hand():
    found = MODEL.optimality_conditions(
        "I + B / 2 * u^2", final="3 * I + cumulative(infection)", budgets="v <= 5"
    )
    moved = (q - p) * (INFECTION - (sympy.Rational(1, 10) + v) * I)
    hamiltonian = I + B * u**2 / 2 + INFECTION + nu * v + moved
    assert same(found.hamiltonian, hamiltonian)
    assert same(found.adjoints["lambda_S"], -hamiltonian.diff(S))
    assert same(found.adjoints["lambda_I"], -hamiltonian.diff(I))
    assert found.transversality == {"lambda_S": 0, "lambda_I": 3}
    assert found.controls["v"].kind == "bang-bang" and same(found.controls["v"].slope, nu + (p - q) * I)
    for adjoint, expected in ((1, 0.8), (5, 0.9), (-5, 0)):
        at = {S: 8, I: 2, N: 10, beta: 1, B: 4, p: 0, q: adjoint}
        assert float(found.controls["u"].formula.subs(at)) == expected
    assert r"\lambda" in found.to_latex()
    assert found.to_dict()["totals"].keys() == {"N"}


def test_only_a_parabola_that_opens_upwards_has_a_formula():
    controls = MODEL.optimality_conditions("I - u^2 + v^3").controls
    assert [(each.kind, each.formula) for each in controls.values()] == [("implicit", None)] * 2
