"""The operator that serves each kind of weights."""

from bayespatial.operators.base import Operator, Roles
from bayespatial.operators.layered import LayeredLag
from bayespatial.operators.mess import MatrixExponential
from bayespatial.operators.spatial import LearnedLag, SpatialLag
from bayespatial.priors.chooser import PriorChooser
from bayespatial.terms.rows import Rows

_BY_KIND = {
    "fixed": SpatialLag,
    "mixture": LearnedLag,
    "decay": LearnedLag,
    "layers": LayeredLag,
    "mess": MatrixExponential,
}


def spatial(rows: Rows, roles: Roles, role: str, priors: PriorChooser) -> Operator:
    """The identity, if no weights have that role."""
    if (weights := roles.get(role)) is None:
        return Operator(rows)
    return _BY_KIND[weights.kind](rows, weights, role, priors)
