"""What is found about one claim."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from compartml.language.expression import Expr
from compartml.language.printing import expression_text

# At the file's values; by exact algebra; or at random parameter values.
Method = Literal["value", "proof", "sampling"]
Shown = float | Mapping[str, float] | None


@dataclass(frozen=True)
class Verdict:
    """`holds` is whether the statement is true, for an erratum too, and None if it could not be evaluated.

    `claimed` and `actual` are at the `counterexample` if there is one, and otherwise at the file's values.
    """

    holds: bool | None
    method: Method | None = None
    claimed: Shown = None
    actual: Shown = None
    tolerance: float | None = None
    claimed_formula: Expr | None = None
    actual_formula: Expr | None = None
    counterexample: Mapping[str, float] | None = None
    hint: str | None = None
    notes: tuple[str, ...] = ()
    label: str = ""
    is_erratum: bool = False
    scenario: str | None = None
    statement: str = field(default="", repr=False)
    description: str = ""
    line: int = 0

    @property
    def passed(self) -> bool:
        return self.holds is (not self.is_erratum)

    def to_dict(self) -> dict[str, Any]:
        def text(formula: Expr | None) -> str | None:
            return None if formula is None else expression_text(formula)

        return {
            "label": self.label,
            "holds": self.holds,
            "kind": "erratum" if self.is_erratum else "claim",
            "passed": self.passed,
            "scenario": self.scenario,
            "line": self.line,
            "statement": self.statement,
            "description": self.description,
            "method": self.method,
            "claimed": self.claimed,
            "actual": self.actual,
            "tolerance": self.tolerance,
            "claimed_formula": text(self.claimed_formula),
            "actual_formula": text(self.actual_formula),
            "counterexample": self.counterexample,
            "hint": self.hint,
            "notes": list(self.notes),
        }
