"""Writing a claim's expressions out, down to the model's own names and the results of analysis."""

from collections.abc import Iterator

from compartml.analysis.subjects.reading import name_in
from compartml.language.algebra import ONE, ZERO, differentiate, divide, multiply, rewrite, subtract
from compartml.language.definition import Definition
from compartml.language.derivatives import derivatives, new_infections
from compartml.language.expression import Expr, Ref, Subject, Tally, Time, children, walk
from compartml.support.errors import AnalysisError

_AT_ONE_STATE = ("F", "V", "K", "jacobian", "eigenvalue", "eigenvalue_imaginary")


def outermost(*exprs: Expr) -> Iterator[Subject]:
    """The subjects that are inside no other."""
    for expr in exprs:
        if isinstance(expr, Subject):
            yield expr
        else:
            yield from outermost(*children(expr))


def without_quantities(flat: Definition, expr: Expr) -> Expr:
    """An output that counts along a run keeps its name."""

    def written(node: Expr) -> Expr | None:
        named = isinstance(node, Ref) and (flat.quantities.get(node.name) or flat.outputs.get(node.name))
        if not named or any(isinstance(part, Tally) for part in walk(named.value)):
            return None
        return rewrite(named.value, written)

    return rewrite(expr, written)


def reads_state(flat: Definition, *exprs: Expr) -> bool:
    """Outside its subjects."""
    outer = (rewrite(expr, lambda node: ONE if isinstance(node, Subject) else None) for expr in exprs)
    return not flat.reached_from(*outer).isdisjoint(flat.compartments)


def is_about_equations(flat: Definition, *exprs: Expr) -> bool:
    """Whether compartments stand for any state at all, rather than for the disease-free one."""
    subjects = list(outermost(*exprs))
    if not subjects:
        return reads_state(flat, *exprs)
    return any(
        each.kind in ("derivative", "quasi_steady")
        or (each.kind == "partial" and is_about_equations(flat, each.arguments[0]))
        for each in subjects
    )


def without_derivatives(flat: Definition, expr: Expr) -> Expr:
    """Derivatives, and the entries of the Jacobian, F and V, become plain expressions."""

    def written(node: Expr) -> Expr | None:
        if not isinstance(node, Subject):
            return None
        parts = [rewrite(argument, written) for argument in node.arguments]
        if flat.depends_on_time and node.kind in _AT_ONE_STATE:
            raise AnalysisError(f"The model changes with time, so `{node.kind}` has no single value.")
        match node.kind:
            case "derivative":
                return _Slopes(flat, None).of(parts[0])
            case "partial":
                return _partial(flat, *parts)
            case "jacobian":
                return _partial(flat, derivatives(flat)[name_in(node, 0)], parts[1])
            case "F" | "V":
                return Subject("dfe", (matrix_entry(flat, node.kind, name_in(node, 0), name_in(node, 1)),))
        return None

    return rewrite(expr, written)


def matrix_entry(flat: Definition, matrix: str, row: str, column: str) -> Expr:
    """Of F or V, in any state. The Jacobian of the infected compartments is F - V."""
    for name in (row, column):
        if name not in flat.infected:
            raise AnalysisError(f"F, V and K are over the infected compartments, and `{name}` is not one.")
    gains = new_infections(flat)[row]
    return _partial(flat, gains if matrix == "F" else subtract(gains, derivatives(flat)[row]), Ref(column))


def _partial(flat: Definition, expr: Expr, by: Expr) -> Expr:
    if not isinstance(by, Ref) or not (by.name in flat.compartments or by.name in flat.constants):
        raise AnalysisError("The second argument of `partial` must be a compartment or a constant parameter.")
    if by.name in flat.constants and any(outermost(expr)):
        return divide(multiply(Subject("elasticity", (expr, by)), expr), by)
    return _Slopes(flat, by.name).of(expr)


class _Slopes:
    """Differentiates by one name, following definitions; or, without one, by time along a solution."""

    def __init__(self, flat: Definition, by: str | None) -> None:
        self._flat = flat
        self._time = ONE if by is None else ZERO
        self._known: dict[str, Expr] = dict(derivatives(flat)) if by is None else {by: ONE}

    def of(self, expr: Expr) -> Expr:
        if any(each.kind in ("quasi_steady", "at_time") for each in outermost(expr)):
            raise AnalysisError("Take the derivative inside `quasi_steady` or `at_time`, not of it.")
        return differentiate(expr, self._tangent)

    def _tangent(self, node: Ref | Time) -> Expr:
        if isinstance(node, Time):
            return self._time
        if node.name in self._flat.outputs:
            raise AnalysisError(f"`{node.name}` counts along a run, and has no derivative here.")
        if node.name not in self._known:
            named = self._flat.intermediates.get(node.name) or self._flat.constants.get(node.name)
            self._known[node.name] = self.of(named.value) if named and named.value else ZERO
        return self._known[node.name]
