"""Priors that weigh beside the data are taken out of a sandwich, and put back by Bayes' rule.

So they weigh against what the data truly know, and no interval is wider than its prior's.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayespatial.base.arrays import Array

NOTABLE = 1e-3  # a prior's share of a posterior's precision


@dataclass
class InformativePriors:
    """Each of `rows` times a move from the mode is N(its gap, 1). `textbook` holds them all."""

    rows: Array
    gaps: Array
    textbook: Array

    @cached_property
    def _gain(self) -> Array:
        along = self.textbook @ self.rows.T
        shares, axes = np.linalg.eigh(self.rows @ along)
        return along @ (axes / np.maximum(1 - shares, 1e-6)) @ axes.T

    @property
    def stretch(self) -> Array:
        """From an estimate's error with them to that without."""
        return np.eye(len(self.textbook)) + self._gain @ self.rows

    @property
    def move(self) -> Array:
        """From the mode to the one without them."""
        return -self._gain @ self.gaps

    def restored(self, shift: Array, covariance: Array) -> tuple[Array, Array]:
        """The mean and the covariance with them, from the mode's bias and a covariance without."""
        mean, along = self.move + self.stretch @ shift, covariance @ self.rows.T
        gain = np.linalg.solve(self.rows @ along + np.eye(len(self.gaps)), along.T).T
        left = np.eye(len(mean)) - gain @ self.rows
        return mean + gain @ (
            self.gaps - self.rows @ mean
        ), left @ covariance @ left.T + gain @ gain.T
