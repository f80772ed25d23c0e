"""The conditions under which numerical work runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
from scipy.sparse.linalg import ArpackError
from threadpoolctl import ThreadpoolController

from bayespatial.base.errors import BayespatialError
from bayespatial.base.interrupts import interruptible


class NumericalError(BayespatialError, np.linalg.LinAlgError):
    """A factorisation or an iteration that failed."""


class OutOfMemory(BayespatialError, MemoryError):
    """A request that is within our limits, and beyond this machine's."""


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def explained() -> Iterator[None]:
    """Failures of LAPACK, SuperLU and ARPACK become errors that say what to look for."""
    try:
        yield
    except BayespatialError:
        raise
    except (np.linalg.LinAlgError, ArpackError) as error:
        raise NumericalError(
            f"The linear algebra failed ({str(error).rstrip('.')}). Look for terms, responses or "
            "instruments that are nearly exact functions of the others, for values of extreme "
            "size, and for a rho at the edge of its range."
        ) from error
    except MemoryError as error:
        raise OutOfMemory(
            f"This needs more memory than is free. {error} Ask for fewer draws or rows."
        ) from error


@contextmanager
def numerical_work() -> Iterator[None]:
    """Small factorisations are faster on one thread, and their rounding is then repeatable."""
    with interruptible(), _controller().limit(limits=1), explained():
        yield
