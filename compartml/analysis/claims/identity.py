"""Whether formulas agree throughout a space: first at random points, then, if they do, by exact algebra."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import sympy

from compartml.analysis.claims.balls import Ball, Evaluation, is_sharp, roughly
from compartml.analysis.claims.space import FILE_VALUES, Space
from compartml.analysis.claims.values import Valuer
from compartml.support.errors import AnalysisError, CompartmlError
from compartml.symbolic import rational
from compartml.symbolic.budget import within
from compartml.symbolic.signs import is_positive, sign

# The model's side, then the claimed one.
Pair = tuple[sympy.Expr, sympy.Expr]

_DRAWS = 200
_POINTS = 40
# Each point is then a numerical analysis of its own.
_DEAR_DRAWS = 40
_DEAR_POINTS = 6
_FEWEST_POINTS = 3
_PROOF_SECONDS = 2.0


@dataclass
class Trial:
    """The random points at which the sides agree and differ, and how they compare at the file's values."""

    agreeing: int = 0
    differing: list[Evaluation] = field(default_factory=list)
    own: Evaluation | None = None
    holds_at_own: bool = True
    notes: list[str] = field(default_factory=list)

    @property
    def holds(self) -> bool:
        return self.holds_at_own and not self.differing


def sampled(space: Space, pairs: Sequence[Pair], relation: str = "=", non_negative: bool = False) -> Trial:
    """With `non_negative`, only the points count at which the claimed sides are so, as a state must be."""
    is_dear, trial = bool(space.translator.unknowns), Trial()
    reason = "One side is undefined, or its conditions are not met, almost wherever it was tried."
    for draw in range(FILE_VALUES, _DEAR_DRAWS if is_dear else _DRAWS):
        try:
            points = _completed(space, pairs, draw, trial.notes)
        except CompartmlError as error:
            reason = str(error) if draw == FILE_VALUES else reason
            continue
        points = [at for at in points if all(is_sharp(at(side)) for pair in pairs for side in pair)]
        points = [at for at in points if not (non_negative and any(at(side) < 0 for _, side in pairs))]
        if not points:
            continue
        holds = any(all(_compares(at(a), relation, at(b)) for a, b in pairs) for at in points)
        nearest = min(points, key=lambda at: sum(_distance(at(a), at(b)) for a, b in pairs))
        if draw == FILE_VALUES:
            trial.own, trial.holds_at_own = nearest, holds
        elif holds:
            trial.agreeing += 1
        else:
            trial.differing.append(nearest)
        if len(trial.differing) == 2 or trial.agreeing == (_DEAR_POINTS if is_dear else _POINTS):
            break
    if trial.holds and trial.agreeing < _FEWEST_POINTS:
        raise AnalysisError(reason)
    return trial


def _completed(space: Space, pairs: Sequence[Pair], draw: int, notes: list[str]) -> list[Evaluation]:
    """The point of one draw, once for each set of values that the subjects without a formula can have."""
    unknowns, at = space.translator.unknowns, space.point(draw, (side for pair in pairs for side in pair))
    if at is None or not unknowns:
        return [at] if at else []
    valuer = Valuer(space.model_at(draw), notes=notes if draw == FILE_VALUES else [])
    options = valuer.options(list(unknowns))
    return [
        Evaluation({**at.point, **dict(zip(unknowns.values(), map(roughly, values), strict=True))})
        for values in options
    ]


def _compares(left: Ball, relation: str, right: Ball) -> bool:
    """Random points cannot tell a strict inequality from a weak one, unless the sides are equal there."""
    if left.overlaps(right):
        return "=" in relation
    return relation != "=" and bool(left < right if "<" in relation else left > right)


def _distance(left: Ball, right: Ball) -> float:
    return abs(float(left - right)) / (abs(float(left)) + abs(float(right)) or 1.0)


def proved(space: Space, pairs: Sequence[Pair], relation: str = "=") -> bool:
    if space.translator.unknowns:
        return False
    if relation == "=" and all(left == right for left, right in pairs):
        return True
    with suppress(AnalysisError):
        return within(_PROOF_SECONDS, _all_proved, space, pairs, relation)
    return False


def _all_proved(space: Space, pairs: Sequence[Pair], relation: str) -> bool:
    ranges = space.translator.model.ranges

    def is_proved(left: sympy.Expr, right: sympy.Expr) -> bool:
        gap = right - left if "<" in relation else left - right
        if relation != "=":
            return sign(gap, ranges) in (0, 1) if "=" in relation else is_positive(gap, ranges)
        if rational.is_zero(gap):
            return True
        # Roots can be written in many ways, but their squares in few.
        return rational.is_zero(left**2 - right**2) and sign(left, ranges) == sign(right, ranges) is not None

    return all(is_proved(*(_normal(side.xreplace(space.ties)) for side in pair)) for pair in pairs)


def _normal(formula: sympy.Expr) -> sympy.Expr:
    """With what is inside each function in lowest terms, so that equal functions look alike."""

    def is_function(node: sympy.Basic) -> bool:
        is_root = node.is_Pow and not node.exp.is_Integer
        return (
            is_root
            or isinstance(node, sympy.Max | sympy.Min)
            or (node.is_Function and isinstance(node, sympy.Expr) and not node.is_Piecewise)
        )

    def reduced(node: sympy.Expr) -> sympy.Expr:
        parts = map(rational.cancel, node.args)
        return (
            node.func(*parts, evaluate=False)
            if isinstance(node, sympy.Max | sympy.Min)
            else node.func(*parts)
        )

    return formula.replace(is_function, reduced)
