"""What can be found about a boundary or a population's total."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from compartml.language.expression import Expr

Status = Literal["proved", "refuted", "undecided"]
Trend = Literal["constant", "decreasing", "bounded", "unbounded", "unknown"]


@dataclass(frozen=True)
class Boundary:
    """Whether a compartment can leave zero downwards or, with `event`, be put below zero.

    A proof holds over the parameters' ranges, given that each of `conditions` is not negative; or, with
    `at_values`, for their present values alone. A refutation has the `rate` at its `point`.
    `inside_region` is for one that is not proved throughout, but is where its own total keeps its bound.
    """

    compartment: str
    status: Status
    formula: Expr | None = None
    conditions: tuple[Expr, ...] = ()
    at_values: bool = False
    point: Mapping[str, float] = field(default_factory=dict)
    rate: float | None = None
    event: str | None = None
    inside_region: bool = False


@dataclass(frozen=True)
class Total:
    """A sum of compartments, plain unless it is `weighted`.

    A solution that starts with every bounded total at most its `bound` keeps them all so. The bound of
    one that `is_fed` rests on those of others.
    """

    name: str
    members: tuple[str, ...]
    equation: Expr | None = None
    trend: Trend = "unknown"
    bound: Expr | None = None
    limit: float | None = None
    at_values: bool = False
    point: Mapping[str, float] = field(default_factory=dict)
    weighted: Expr | None = None
    is_fed: bool = False

    @property
    def status(self) -> Status:
        if self.trend == "unknown":
            return "undecided"
        return "refuted" if self.trend == "unbounded" else "proved"


def overall(statuses: Iterable[Status]) -> Status:
    found = set(statuses)
    return "refuted" if "refuted" in found else "undecided" if "undecided" in found else "proved"
