"""Synthetic models of the kinds that the literature has, and ways to check results against closed forms."""

import numpy as np
import pytest
import sympy

import compartml


def sir(force="beta * I / people"):
    return f"""
population people: S, I, R
parameter beta = 0.5
parameter gamma = 0.1
force lambda = {force}
flow: S -> I at lambda
flow: I -> R at gamma
initial S = 990, I = 10
"""


SIR = sir()
BIRTHS = "parameter mu = 0.02\nflow: people -> outside at mu\nflow: outside -> S total "

WITHOUT_VALUES = """
population people: S, I, R
parameter beta, gamma, mu, L
force lambda = beta * I / people
flow: outside -> S total L
flow: people -> outside at mu
flow: S -> I at lambda
flow: I -> R at gamma
"""

VACCINATION = f"""{SIR}
population people: V
control nu = 0.01
parameter omega = 0.005
parameter e = 0.8 in [0, 1]
flow: S -> V at nu
flow: V -> S at omega
flow: V -> I at (1 - e) * lambda
"""

AQUATIC = """
population human: S, I
compartment A
population mosquito: U, W
parameter b = 0.2
parameter gamma = 0.1
parameter phi = 6
parameter K = 3000
parameter eta = 0.08
parameter mu_A = 0.25
parameter mu = 0.1
force lambda_h = b * W / human
force lambda_v = b * I / human
flow: S -> I at lambda_h
flow: I -> S at gamma
flow: outside -> A total phi * (1 - A / K) * mosquito
flow: A -> outside at mu_A
flow: A -> U at eta
flow: U -> W at lambda_v
flow: mosquito -> outside at mu
initial S = 995, I = 5
"""

TWO_BIRDS = """
population crow: S1, I1
population jay: S2, I2
population mosquito: U, W
parameter a = 0.3
parameter g1 = 0.2
parameter g2 = 0.25
parameter m = 0.06
parameter p = 0.1 in [0, 1]
force bitten = a * W / (crow + jay)
force biting = a * (I1 + I2) / (crow + jay)
force vertical = p * m * W
flow: S1 -> I1 at bitten
flow: S2 -> I2 at bitten
flow: I1 -> S1 at g1
flow: I2 -> S2 at g2
flow: outside -> U total m * mosquito - p * m * W
flow: outside -> W total vertical
flow: U -> W at biting
flow: mosquito -> outside at m
initial S1 = 100, S2 = 300, U = 1990, W = 10
"""


def patches(count, births="L * (1 + 0.3 * sin(i))"):
    return compartml.parse(f"""
dimension patch: 1..{count}
population human[patch]: S, I, R
population mosquito[patch]: U, W
parameter b = 0.1
parameter g = 0.02
parameter m = 0.01
parameter mu = 0.1
parameter L = 200
force bitten[i in patch] = b * W[i] / human[i]
force biting[i in patch] = b * I[i] / human[i]
flow infection[i in patch]: S[i] -> I[i] at bitten[i]
flow recovery[i in patch]: I[i] -> R[i] at g
flow emergence[i in patch]: outside -> U[i] total {births}
flow uptake[i in patch]: U[i] -> W[i] at biting[i]
flow death[i in patch]: mosquito[i] -> outside at mu
flow east[i in patch if i < {count}]: human[i] -> human[i + 1] at m
flow west[i in patch if i > 1]: human[i] -> human[i - 1] at m
initial S[i in patch] = 1000, U[i in patch] = 1000
""")


def written(text):
    """A test's own formula, in which every name is a plain symbol."""
    names = ["beta", "gamma", "lambda", "S", "E", "I", "N", "Lambda", "zeta"]
    return sympy.parse_expr(text.replace("^", "**"), {name: sympy.Symbol(name) for name in names})


def assert_same(found, text):
    """Equal at random small positive values of every name."""
    expected, random = written(text), np.random.default_rng(0)
    assert found.free_symbols == expected.free_symbols
    for _ in range(3):
        at = {symbol: random.uniform(0.05, 0.45) for symbol in sorted(found.free_symbols, key=str)}
        assert complex(found.xreplace(at)) == pytest.approx(complex(expected.xreplace(at)), rel=1e-9)
