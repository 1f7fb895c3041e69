"""Checks of option values, with messages that name the option."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from torchfactor.core.errors import OptionError


def require_int(name: str, value: object, minimum: int = 1, maximum: int | None = None) -> None:
    """Refuse anything but a whole number in the range."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < minimum:
        raise OptionError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    if maximum is not None and int(value) > maximum:
        raise OptionError(f"{name} must be at most {maximum}, not {value!r}")


def require_real(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, strict: bool = False
) -> None:
    """Refuse anything but a finite number from `low` to `high`; `strict` excludes both ends."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        number = float(value)
        if low < number < high or (not strict and number in (low, high)):
            return
    opening = "(" if strict or math.isinf(low) else "["
    closing = ")" if strict or math.isinf(high) else "]"
    raise OptionError(f"{name} must be a number in {opening}{low:g}, {high:g}{closing}, not {value!r}")


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is not one of the choices."""
    if value not in tuple(choices):
        raise OptionError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def require_flag(name: str, value: object) -> None:
    """Refuse anything but True or False: the text "no" would count as true."""
    if not isinstance(value, bool):
        raise OptionError(f"{name} must be true or false, not {value!r}")
