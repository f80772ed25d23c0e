"""Matrix Market files, as R's Matrix::writeMM writes a sparse matrix."""

import re

import numpy as np
import pandas as pd

from bayespatial.base.errors import BayespatialError
from bayespatial.base.limits import check_dense
from bayespatial.tables.cells import gathered
from bayespatial.weights.links import Links
from bayespatial.weights.tabular import weight_values

BANNER = "%%matrixmarket"
_KINDS = r"\S+ matrix coordinate (real|double|integer|pattern) (general|symmetric)"


def read_market(text: str, name: str) -> Links:
    banner, *rest = text.split("\n")
    kind = re.fullmatch(_KINDS, " ".join(banner.lower().split()))
    if kind is None:
        raise BayespatialError(
            f"{name}: only a real, general or symmetric, Matrix Market file of coordinates is read."
        )
    lines = ((n, line.split()) for n, line in enumerate(rest, 2) if not line.startswith("%"))
    cells, width = gathered(name, lines, " "), 2 if kind[1] == "pattern" else 3
    sizes, body = [cell for cell in cells.row(0) if cell], cells.rows(slice(1, None))
    counts = [int(size) for size in sizes if re.fullmatch("[0-9]{1,12}", size)]
    if len(counts) != 3 or counts[0] != counts[1] or not counts[0] or counts[2] != len(body):
        raise BayespatialError(
            f"{cells.where(0)}: expected the equal numbers of rows and of columns, and that of the "
            f"{len(body):,} entries below. The file may be cut short."
        )
    check_dense(40 * counts[0], f"Weights of {counts[0]:,} units", "Check that line.")
    if (bad := body.lengths != width).any():
        raise BayespatialError(f"{body.where(bad.argmax())}: expected {width} numbers.")
    rows, columns = (weight_values(body, body.places[:, j], body.lines, ".") - 1 for j in (0, 1))
    units, ends = pd.RangeIndex(counts[0]), np.array([rows, columns])
    if (bad := ~((ends >= 0) & (ends < len(units)) & (ends == ends.round())).all(axis=0)).any():
        raise BayespatialError(f"{body.where(bad.argmax())}: there is no such row or column.")
    taken, ends = np.arange(len(body)), ends.astype(int)
    if kind[2] == "symmetric":
        mirrored = np.flatnonzero(rows != columns)
        taken, ends = np.r_[taken, mirrored], np.c_[ends, ends[::-1, mirrored]]
    links = Links(name, pd.Index(ends[0]), pd.Index(ends[1]), body.lines[taken], units=units)
    links.labelled, links.normalize = False, "row" if width == 2 else None
    if width == 3:
        links.values = weight_values(body, body.places[:, 2], body.lines, ".")[taken]
    return links
