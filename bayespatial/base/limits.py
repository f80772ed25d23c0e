"""Limits that turn a hopeless request into a quick refusal. docs/limits.md states them."""

from bayespatial.base.checks import check_count
from bayespatial.base.errors import BayespatialError

DENSE_BYTES = 4 * 2**30
BASIS_FUNCTIONS = 2_500
COEFFICIENTS = 5_000
FORMULA_DEPTH = 20
FORMULA_TERMS = 1_000
FORMULA_CHARACTERS = 20_000
INSTRUMENT_LAGS = 50


def memory(numbers: float) -> str:
    """The memory that so many doubles take, in words."""
    size = 8.0 * numbers
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def check_dense(numbers: float, what: str, way_out: str) -> None:
    """Refuse to allocate more doubles than the limit allows."""
    if 8 * numbers > DENSE_BYTES:
        raise BayespatialError(
            f"{what} would need {memory(numbers)} of memory, and the limit is "
            f"{memory(DENSE_BYTES / 8)}. {way_out}"
        )


def check_repetitions(name: str, value: int, each: float, least: int = 1) -> None:
    """A count of draws, resamples or the like, of which each keeps so many numbers."""
    check_count(name, value, least)
    check_dense(float(value) * max(each, 8), f"{name}={value:,}", f"Pass a smaller {name}=.")
