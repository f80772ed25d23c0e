"""How much the excluded instruments say about an equation's endogenous regressors."""

import numpy as np

from bayespatial.arrays import Array
from bayespatial.reference.three_stage import orthonormal

WEAK = 10.0  # the rule of thumb of Staiger and Stock (1997)


def strength(endogenous: Array, exogenous: Array, excluded: Array) -> tuple[Array, Array, float]:
    """Each regressor's conditional F, its robust version, and the joint Cragg-Donald F.

    The conditional F (Sanderson and Windmeijer 2016) asks what the instruments say about one
    regressor beyond what they say about the others. With one regressor, it and the Cragg-Donald
    (1993) statistic are the first-stage F.
    """
    included = orthonormal(exogenous)
    E = endogenous - included @ (included.T @ endogenous)
    E = E / np.linalg.norm(E, axis=0)
    Z = orthonormal(excluded - included @ (included.T @ excluded))
    (n, k), number = Z.shape, E.shape[1]
    freedom = n - included.shape[1] - k
    explained = Z.T @ E
    classical, robust = np.empty((2, number))
    with np.errstate(divide="ignore"):
        for j in range(number):
            others = np.arange(number) != j
            shares = np.linalg.lstsq(explained[:, others], explained[:, j])[0]
            own = E[:, j] - E[:, others] @ shares
            slopes = Z.T @ own
            errors = own - Z @ slopes
            meat = (Z * errors[:, None] ** 2).T @ Z * n / freedom
            classical[j] = slopes @ slopes / (errors @ errors / freedom)
            robust[j] = slopes @ np.linalg.pinv(meat) @ slopes
        smallest = min(np.linalg.svd(Z.T @ orthonormal(E), compute_uv=False)[-1] ** 2, 1.0)
        joint = np.divide(smallest, 1 - smallest) * freedom / k
    return classical / (k - number + 1), robust / (k - number + 1), float(joint)
