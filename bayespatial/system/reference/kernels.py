"""The product kernel over continuous, ordered and unordered variables (Racine and Li 2004)."""

from dataclasses import dataclass, replace

import numpy as np

from bayespatial.base.arrays import Array


@dataclass(frozen=True)
class Moderators:
    """The variables that coefficients vary with. Categories are held as their ranks."""

    names: tuple[str, ...]
    kinds: tuple[str, ...]  # "continuous", "ordered" or "unordered"
    values: Array  # rows by variables
    used: Array  # equations by variables

    @property
    def continuous(self) -> Array:
        return np.array([kind == "continuous" for kind in self.kinds])

    @property
    def widest(self) -> Array:
        """The bandwidths at which the kernel ignores them."""
        return np.where(self.continuous, np.inf, 1.0)

    def of_equation(self, j: int) -> "Moderators":
        return replace(self, used=self.used[[j]])

    def distances(self, targets: Array, sources: Array) -> Array:
        """Variables by targets by sources: what multiplies each variable's log-kernel rate."""
        out = np.abs(self.values[targets].T[:, :, None] - self.values[sources].T[:, None, :])
        for gaps, kind in zip(out, self.kinds):
            if kind != "ordered":
                gaps[:] = gaps**2 if kind == "continuous" else gaps > 0
        return out

    def kernel(self, distances: Array, bandwidths: Array) -> Array:
        """McCloud, Delgado and Kumbhakar (2017), eq. 4.2 to 4.5, without the constant factor.

        The factors are exp(-(difference / h)^2 / 2), h^|difference| and h^(differs).
        """
        bandwidths = np.maximum(bandwidths, 1e-150)
        rates = np.where(self.continuous, -0.5 / np.minimum(bandwidths, 1e150) ** 2, 0.0)
        rates[~self.continuous] = np.log(bandwidths[~self.continuous])
        # Subnormal numbers are slow, so the smallest weights are made 0.
        exponent = np.tensordot(rates, distances, 1)
        return np.exp(exponent, out=np.zeros_like(exponent), where=exponent > -200)

    def rescaled(self, bandwidths: Array, share: float) -> Array:
        """The bandwidths for a share of the rows, by their optimal rates (Racine and Li 2004)."""
        factor = share ** (-1 / (4 + (self.used & self.continuous).sum(axis=1, keepdims=True)))
        return np.where(self.continuous, bandwidths * factor, np.minimum(bandwidths * factor**2, 1))
