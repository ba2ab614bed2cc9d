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
    "derivative": Signature(("compartment",), 1, "I'"),
}
