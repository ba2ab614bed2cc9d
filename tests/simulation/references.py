"""Right-hand sides written out by hand, and scipy's Radau on them."""

from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import compartml


def synthetic(name):
    return compartml.load(Path(__file__).parent / "models" / f"{name}.cmp")


def radau(rhs, start, times, breaks=()):
    """Restarted at each of `breaks`. `rhs` also gets the middle of its stretch, to tell the sides apart."""
    edges, rows, state = [0, *breaks, times[-1]], [], np.array(start, float)
    for begin, end in pairwise(edges):
        stretch = solve_ivp(
            rhs,
            (begin, end),
            state,
            "Radau",
            dense_output=True,
            args=((begin + end) / 2,),
            rtol=1e-9,
            atol=1e-10,
        )
        rows += [stretch.sol(t) for t in times[len(rows) :] if t <= end]
        state = stretch.y[:, -1]
    return np.array(rows)


def aldila2022(t, y, middle, u2=0.3):
    """System (7) of the paper, with its Table 1."""
    S, E, T, I, R, U, W = y
    mu_h, mu_v, alpha, eta, p, delta, kappa, gamma, xi = (
        1 / 23725,
        1 / 21,
        4,
        0.0833,
        0.8,
        0.016,
        0.0166,
        0.0035,
        0.005,
    )
    humans = 0.022 * W * S / (S + E + T + alpha * I + R)
    mosquitoes = 0.24 * U * alpha * I / (S + E + T + alpha * I + R)
    death = mu_v + u2 * I / (10 + I**2)
    return [
        1000 * mu_h - humans - mu_h * S + xi * R,
        humans - (0.2 + eta + mu_h) * E,
        0.2 * E - ((1 - p) * delta + p * kappa + mu_h) * T,
        (1 - p) * delta * T + eta * E - (gamma + mu_h) * I,
        p * kappa * T + gamma * I - (mu_h + xi) * R,
        1000 * mu_v - mosquitoes - death * U,
        mosquitoes - death * W,
    ]


def patches(t, y, middle):
    S, I, R = np.reshape(y, (3, 2, 4))
    dS, dI, dR = rates = np.zeros((3, 2, 4))
    contacts, gamma = [[3, 1], [0.5, 2]], [0.1, 0.2]
    for a, i in np.ndindex(2, 4):
        met = [(I[b, i] + (0.1 * I[b, i + 1] if i < 3 else 0)) / (S + I + R)[b, i] for b in range(2)]
        infection = 0.1 * np.dot(contacts[a], met) * S[a, i]
        recovery = gamma[a] * (2 if middle > 10 * (i + 1) else 1) * I[a, i]
        dS[a, i] += 0.002 * S[0, i] * (1 if a else -1) - infection
        dI[a, i] += infection - recovery + 0.01 * ((I[a, i - 1] if i else 0) - (I[a, i] if i < 3 else 0))
        dR[a, i] += recovery
    for i, j in np.ndindex(4, 4):
        dR[1, i] -= 0.01 / (j + 1) * R[1, i]
        dR[1, j] += 0.01 / (j + 1) * R[1, i]
    return rates.ravel()
