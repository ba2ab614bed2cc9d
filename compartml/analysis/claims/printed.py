"""A number as printed, which is good to one unit of its last digit: papers truncate as well as round."""

from dataclasses import dataclass
from decimal import Decimal

from compartml.language.algebra import literal_value
from compartml.language.expression import Binary, Expr, Negate, Number

# What the model's own numbers are good to.
_RELATIVE_ERROR = 1e-9
_ABSOLUTE_ERROR = 1e-12


@dataclass(frozen=True)
class Printed:
    """With `is_whole`, a whole unit away is too far: 2 is not a way to print 3."""

    value: float
    tolerance: float
    is_whole: bool = False

    @property
    def reach(self) -> float:
        if not self.tolerance:
            return _RELATIVE_ERROR * abs(self.value) or _ABSOLUTE_ERROR
        slack = min(_RELATIVE_ERROR * abs(self.value) + 1e-9 * self.tolerance, 1e-3 * self.tolerance)
        return max(self.tolerance + (-slack if self.is_whole else slack), 1e-13 * abs(self.value))

    def admits(self, actual: float) -> bool:
        return abs(actual - self.value) <= self.reach

    def is_loose_for(self, actual: float) -> bool:
        """Whether it holds only because so few digits were printed, as 1 does for 0.5."""
        gap = abs(actual - self.value)
        return self.is_whole and self.admits(actual) and gap > max(0.25 * abs(self.value), 0.01)


def as_printed(expr: Expr) -> Printed | None:
    """For `1.00`, `-3.56e-5`, `1000` and `3.56 * 10^-5`; None for what is not just a number."""
    match expr:
        case Number(text):
            unit = float(Decimal(1).scaleb(int(Decimal(text).as_tuple().exponent)))
            return Printed(expr.value, unit, is_whole=text.isdigit())
        case Negate(operand) if inner := as_printed(operand):
            return Printed(-inner.value, inner.tolerance, inner.is_whole)
        case Binary("*", digits, Binary("^", Number("10"), exponent)):
            inner, power = as_printed(digits), literal_value(exponent)
            if inner and power is not None and abs(power) < 300:
                return Printed(inner.value * 10**power, inner.tolerance * 10**power)
    return None
