"""Claims of the form `left = right`, and inequalities."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import sympy

from compartml.analysis.claims import hints
from compartml.analysis.claims.balls import Evaluation
from compartml.analysis.claims.formulas import Translator
from compartml.analysis.claims.identity import Pair, Trial, proved, sampled
from compartml.analysis.claims.printed import Printed, as_printed
from compartml.analysis.claims.reading import is_about_equations, outermost
from compartml.analysis.claims.space import Space, on_conserved_totals, space_of
from compartml.analysis.claims.statement import Statement
from compartml.analysis.claims.values import Valuer
from compartml.analysis.claims.verdict import Verdict
from compartml.language.expression import Expr, Ref, Subject, Time, walk
from compartml.language.printing import expression_text
from compartml.language.strata import OPERATIONS
from compartml.render.numbers import format_number
from compartml.support.errors import AnalysisError
from compartml.symbolic.budget import within
from compartml.symbolic.printing import formula_text, to_expression

_HINT_SECONDS = 2.0
_LONGEST_NAME = 40
_VISIBLE = 1e-5
_TURNED = str.maketrans("<>", "><")


def compared(statement: Statement) -> Verdict:
    """The model's side is the left one, unless only the right has a result of analysis in it."""
    claim, flat = statement.claim, statement.model(any_state=True)
    assert claim.left is not None and claim.right is not None
    actual, claimed, relation = claim.left, claim.right, claim.relation
    if _weight(actual) < _weight(claimed):
        actual, claimed, relation = claimed, actual, relation.translate(_TURNED)
    sides = [statement.as_written(side) for side in (actual, claimed)]
    is_number = _weight(claimed) == 0
    any_state = is_about_equations(flat, *sides) and (not is_number or any(outermost(*sides)))
    if any_state and statement.tolerance is not None:
        raise AnalysisError("`within` compares numbers, and this is a formula for every state.")
    if not any_state and (is_number or relation != "=" or statement.tolerance is not None):
        return _at_values(statement, actual, claimed, relation)
    return _as_identity(statement, actual, claimed, relation, any_state)


def _weight(expr: Expr) -> int:
    """0 for a number, 1 for a formula, 2 for one with a result of analysis."""
    kinds = {type(node) for node in walk(expr)}
    return 2 if Subject in kinds else 1 if kinds & {Ref, Time} else 0


def _name(expr: Expr) -> str:
    text = expression_text(expr)
    return f"`{text}`" if len(text) <= _LONGEST_NAME else "the true result"


def _at_values(statement: Statement, actual: Expr, claimed: Expr, relation: str) -> Verdict:
    printed, tolerance = as_printed(claimed), statement.tolerance
    valuer = Valuer(statement.model(), printed and printed.value)
    options = valuer.options([statement.spelled_out(side) for side in (actual, claimed)])
    options = [option for option in options if all(map(math.isfinite, option))]
    if not options:
        raise AnalysisError("One side is not a finite number at these values.")
    true, said = min(options, key=lambda option: abs(option[0] - option[1]))
    if printed is None or tolerance is not None or relation != "=":
        printed = Printed(said, tolerance or 0.0)
    verdict = Verdict(printed.admits(true), "value", said, true, printed.tolerance, notes=tuple(valuer.notes))
    if relation != "=":
        return replace(verdict, holds=_inequality(options, relation, printed.tolerance))
    if printed.is_loose_for(true):
        return replace(verdict, notes=(*verdict.notes, loose_note(said, true)))
    return (
        verdict if verdict.holds else replace(verdict, hint=hints.number_hint(printed, true, _name(actual)))
    )


def loose_note(claimed: float, actual: float) -> str:
    said = format_number(claimed)
    return (
        f"{format_number(actual)} passes for {said} only because the last digit may be off by one. "
        f"Write {said}.00, or add `within`."
    )


def _inequality(options: Sequence[tuple[float, ...]], relation: str, tolerance: float) -> bool:
    outcomes = {
        "=" in relation or tolerance > 0
        if Printed(said, tolerance).admits(true)
        else OPERATIONS[relation](true, said)
        for true, said in options
    }
    if len(outcomes) > 1:
        raise AnalysisError("Its subject has several values, and it is true of only some. Try `stable(...)`.")
    return bool(outcomes.pop())


def _as_identity(
    statement: Statement, actual: Expr, claimed: Expr, relation: str, any_state: bool
) -> Verdict:
    translator = Translator(statement.model(any_state), any_state)
    written = statement.spelled_out(actual, any_state), statement.spelled_out(claimed, any_state)
    pair = translator.formula(written[0]), translator.formula(written[1])
    space = space_of(translator, statement.pinned, statement.held_states)
    trial = sampled(space, [pair], relation)
    if any_state and not trial.holds and (narrower := on_conserved_totals(space)) != space:
        space, trial = narrower, sampled(narrower, [pair], relation)
    if trial.holds:
        return confirmed(space, [pair], trial, relation)
    at = counterexample(trial, [pair])
    true, said = (float(at(side)) for side in pair)
    verdict = Verdict(False, "sampling", said, true, claimed_formula=claimed, notes=tuple(trial.notes))
    shown, hint = None, None
    with suppress(AnalysisError):
        shown, hint = within(_HINT_SECONDS, _explained, space, trial, pair, written, _name(actual))
    if any_state and not any(outermost(written[0])) and not statement.held_states and written[0] != actual:
        shown = written[0]
    return replace(
        verdict, actual_formula=shown, counterexample=point_of(at), hint=hint if relation == "=" else None
    )


def confirmed(space: Space, pairs: Sequence[Pair], trial: Trial, relation: str = "=") -> Verdict:
    """For formulas that no point told apart."""
    is_proved = proved(space, pairs, relation)
    if relation != "=" and not is_proved:
        raise AnalysisError(f"It held at {trial.agreeing} random points, which does not prove an inequality.")
    conditions = (c for c in space.translator.conditions if not isinstance(c, sympy.Eq))
    given = [*space.given, *map(formula_text, conditions)]
    notes = [f"Given that {' and '.join(f'`{each}`' for each in given)}."] if given else []
    true, said = (
        (float(trial.own(side)) for side in pairs[0]) if trial.own and len(pairs) == 1 else (None, None)
    )
    return Verdict(True, "proof" if is_proved else "sampling", said, true, notes=(*trial.notes, *notes))


def counterexample(trial: Trial, pairs: Sequence[Pair]) -> Evaluation:
    """The file's own values, if the difference shows there."""
    own = trial.own
    shows = own and any(not math.isclose(float(own(a)), float(own(b)), rel_tol=_VISIBLE) for a, b in pairs)
    return own if own and not trial.holds_at_own and (shows or not trial.differing) else trial.differing[0]


def point_of(at: Evaluation) -> dict[str, float]:
    named = {symbol.name: float(value) for symbol, value in at.point.items() if not symbol.is_Dummy}
    return dict(sorted(named.items(), key=lambda item: item[0].casefold()))


def _explained(
    space: Space, trial: Trial, pair: Pair, written: tuple[Expr, Expr], name: str
) -> tuple[Expr | None, str | None]:
    """The true formula, if there is one, and the hints that apply."""
    actual = pair[0].xreplace(
        {
            x: tie
            for x, tie in space.ties.items()
            if x.name in space.translator.model.states and not space.given
        }
    )
    shown = None if actual.has(sympy.Dummy) else to_expression(space.translator.model.tidy(actual))
    return shown, " ".join(filter(None, _hints(space, trial, pair, written, name))) or None


def _hints(
    space: Space, trial: Trial, pair: Pair, written: tuple[Expr, Expr], name: str
) -> Iterator[str | None]:
    translator, points = space.translator, trial.differing
    slip = None
    if len(points) > 1:  # at one point, a match could be an accident
        plain = hints.mix_up(*pair, points, name)
        if plain is None and translator.any_state:
            plain = hints.wrong_term(*written, translator.formula, points)
        if plain is not None:
            yield plain
            return
        slip = hints.one_slip(*pair, points)
    if points and not translator.unknowns:
        yield hints.common_factor(space, *pair, points)
    yield slip
    if trial.own and trial.holds_at_own:
        yield hints.coincidence(space, *pair)
