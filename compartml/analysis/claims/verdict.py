"""What is found about one claim."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from compartml.language.declarations import Assignment, Claim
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
    scenario: str | None = None
    source: Claim = field(default=Claim("", False, "="), repr=False)

    @property
    def label(self) -> str:
        return self.source.label

    @property
    def is_erratum(self) -> bool:
        return self.source.is_erratum

    @property
    def passed(self) -> bool:
        return self.holds is (not self.is_erratum)

    @property
    def statement(self) -> str:
        return "".join(part if isinstance(part, str) else expression_text(part) for part in self.parts())

    def parts(self) -> list[str | Expr]:
        """The statement's expressions, and the words between them."""
        claim = self.source
        if claim.left is not None and claim.right is not None:
            parts: list[str | Expr] = [claim.left, f" {claim.relation} ", claim.right]
        else:
            ending = {True: ") is stable", False: ") is unstable", None: ")"}[claim.stable]
            parts = ["equilibrium(", *_listed(claim.state), ending]
        parts += [" within ", claim.within] if claim.within else []
        return parts + ([" for ", *_listed(claim.settings)] if claim.settings else [])

    def to_dict(self) -> dict[str, Any]:
        def text(formula: Expr | None) -> str | None:
            return None if formula is None else expression_text(formula)

        return {
            "label": self.label,
            "holds": self.holds,
            "kind": "erratum" if self.is_erratum else "claim",
            "passed": self.passed,
            "scenario": self.scenario,
            "line": self.source.span.line,
            "statement": self.statement,
            "description": self.source.description,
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


def _listed(lines: tuple[Assignment, ...]) -> list[str | Expr]:
    return [part for line in lines for part in (", ", line.target, " = ", line.value)][1:]
