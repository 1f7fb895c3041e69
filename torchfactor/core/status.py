"""How each panel of a batch fared."""

from enum import IntEnum


class Status(IntEnum):
    """Codes in a fit's `status`. Up to `MAX_ITER` a panel has results; above it they are NaN."""

    OK = 0
    MAX_ITER = 1
    INFINITE_VALUE = 2
    EMPTY_SERIES = 3
    CONSTANT_SERIES = 4
    TOO_SHORT = 5
    NUMERICAL_FAILURE = 6
    COLLINEAR = 7
    NO_OVERLAP = 8
    OFF_GRID = 9

    def describe(self, series: str | None = None) -> str:
        """Say what happened, naming the series at fault where it is known."""
        return _TEXTS[self].format(series="a series" if series is None else f"series {series!r}")


_TEXTS = {
    Status.OK: "converged",
    Status.MAX_ITER: "stopped at max_iter before converging",
    Status.INFINITE_VALUE: "{series} has an infinite value, or one too large to square",
    Status.EMPTY_SERIES: "{series} is empty: it has no observations",
    Status.CONSTANT_SERIES: "{series} is constant",
    Status.TOO_SHORT: "the sample is too short for the model",
    Status.NUMERICAL_FAILURE: "the estimates stopped being finite; try a smaller model, or float64",
    Status.COLLINEAR: "the regressors are collinear",
    Status.NO_OVERLAP: "the span of {series} does not overlap that of the others",
    Status.OFF_GRID: "{series} has values that are not a whole number of its own periods apart",
}
