"""The results of analysis that quantities and claims can speak of."""

from dataclasses import dataclass
from typing import Literal

# A strain or a population becomes a `Text`; a parameter or a compartment a `Ref`.
Role = Literal["strain", "population", "parameter", "compartment", "expression"]


@dataclass(frozen=True)
class Signature:
    roles: tuple[Role, ...]
    required: int
    example: str


SUBJECTS = {
    "R0": Signature(("strain",), 0, "R0[vivax]"),
    "R0_basic": Signature(("strain",), 0, "R0_basic"),
    "type_number": Signature(("population", "strain"), 1, "type_number[human]"),
    "invasion": Signature(("strain",), 1, "invasion[vivax]"),
    "elasticity": Signature(("expression", "parameter"), 2, "elasticity(R0, beta)"),
    "critical": Signature(("parameter", "expression"), 1, "critical(u), or critical(u, R0[vivax])"),
    "dfe": Signature(("expression",), 1, "dfe(S)"),
    "endemic": Signature(("expression",), 1, "endemic(I)"),
    "derivative": Signature(("expression",), 1, "I'"),
    # The rest are for claims alone.
    "F": Signature(("compartment", "compartment"), 2, "F(E, I)"),
    "V": Signature(("compartment", "compartment"), 2, "V(I, E)"),
    "K": Signature(("compartment", "compartment"), 2, "K(E, E)"),
    "jacobian": Signature(("compartment", "compartment"), 2, "jacobian(S, I)"),
    "partial": Signature(("expression", "expression"), 2, "partial(I', S)"),
    "eigenvalue": Signature((), 0, "endemic(eigenvalue)"),
    "eigenvalue_imaginary": Signature((), 0, "endemic(eigenvalue_imaginary)"),
    "stable": Signature(("expression",), 1, "stable(I)"),
    "endemic_count": Signature((), 0, "endemic_count"),
    "fold": Signature(("parameter",), 1, "fold(beta)"),
    "hopf": Signature(("parameter",), 1, "hopf(beta)"),
    "bifurcation_a": Signature(("parameter",), 1, "bifurcation_a(beta)"),
    "at_time": Signature(("expression", "expression"), 2, "at_time(100, I)"),
    "quasi_steady": Signature(("population", "expression"), 2, "quasi_steady(mosquito, I')"),
}
