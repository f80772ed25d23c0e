"""Matrix Market files, as R's Matrix::writeMM writes a sparse matrix."""

import io
import re

import numpy as np
import pandas as pd
from scipy.io import mminfo, mmread

from bayespatial.base.errors import BayespatialError
from bayespatial.base.limits import check_dense
from bayespatial.weights.links import Links

BANNER = "%%matrixmarket"
_REAL = r"\s+-?((\d++\.?|\.\d)\d*+(e[-+]?\d+)?|nan|inf)"
_VALUES = {"real": _REAL, "double": _REAL, "integer": r"\s+-?\d+", "pattern": ""}


def read_market(text: str, name: str) -> Links:
    data, lines = f"{text}\n".encode(), text.split("\n")  # SciPy can crash without that last break
    try:
        size, width, entries, layout, field, symmetry = mminfo(io.BytesIO(data))
        if layout != "coordinate" or field not in _VALUES or symmetry.startswith(("skew", "herm")):
            raise ValueError("It must hold real coordinates, general or symmetric")
        body = [n for n, line in enumerate(lines, 1) if line.strip()[:1] not in "%"][1:]
        if not 0 < size == width or entries != len(body):
            sizes = f"{size:,} by {width:,} with {entries:,} entries, and {len(body):,} follow"
            raise ValueError(f"It must be square and not cut short, but says it is {sizes}")
        check_dense(40 * size, f"Weights of {size:,} units", "Check the line of sizes")
        # SciPy ignores whatever follows a number, so it would read 1,5 as 1.
        entry = re.compile(rf"\s*\d+\s+\d+{_VALUES[field]}\s*", re.ASCII | re.IGNORECASE)
        if bad := next((n for n in body if not entry.fullmatch(lines[n - 1])), None):
            raise ValueError(f"Line {bad}: {lines[bad - 1][:40]!r} is no {field} entry")
        matrix = mmread(io.BytesIO(data), spmatrix=False)
    except (ValueError, OverflowError) as error:
        message = f"{name} cannot be read as Matrix Market weights. {str(error).rstrip('.')}."
        raise BayespatialError(message) from None
    rows, columns = (pd.Index(ends, dtype=int) for ends in matrix.coords)
    at = np.array(body, dtype=int)
    if symmetry == "symmetric":  # the mirrored entries come last
        at = np.r_[at, at[(rows != columns)[:entries]]]
    links = Links(name, rows, columns, at, units=pd.RangeIndex(size), labelled=False)
    links.values, links.normalize = (None, "row") if field == "pattern" else (matrix.data, None)
    return links
