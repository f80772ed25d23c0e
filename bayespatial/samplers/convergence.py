"""Whether chains can be trusted, in plain words."""

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import count, listing
from bayespatial.numerics.ess import ess_and_rhat

MOST_R_HAT = 1.01
MOST_NUISANCE_R_HAT = 1.1  # for what a system reports beside its coefficients
LEAST_ESS = 400


def diagnostics(chains: Array, names: list[str]) -> pd.DataFrame:
    """ess_bulk and r_hat for an array of chains by draws by quantities."""
    ess, r_hat = ess_and_rhat(chains)
    return pd.DataFrame({"ess_bulk": ess, "r_hat": r_hat}, index=names)


def problems(table: pd.DataFrame, divergences: int = 0) -> list[str]:
    """A sentence for each fault. A diagnostic that could not be computed counts as one."""
    found = []
    apart, few = ~(table["r_hat"] <= MOST_R_HAT), ~(table["ess_bulk"] >= LEAST_ESS)
    if apart.any():
        found.append(
            f"The chains disagree about {listing(table.index[apart], 5)} "
            f"(R-hat up to {np.max(table['r_hat'].to_numpy()):.3f}; it should be {MOST_R_HAT} or "
            "less)."
        )
    if few.any():
        found.append(
            f"There are too few effective draws of {listing(table.index[few], 5)} (down to "
            f"{np.min(table['ess_bulk'].to_numpy()):.0f}; intervals need {LEAST_ESS})."
        )
    if divergences:
        found.append(
            f"NUTS had {count(divergences, 'divergence')}, so it may have missed part of the "
            "posterior; a higher target_accept= can remove them."
        )
    return found


def message(found: list[str]) -> str:
    return (
        f"The sampler has not converged. {' '.join(found)} Do not report these results: take more "
        "draws, or simplify the model."
    )
