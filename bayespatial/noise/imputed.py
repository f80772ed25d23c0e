"""A row whose regressors are imputed holds their error too, so its noise is larger."""

from types import ModuleType

import numpy as np

from bayespatial.base.arrays import ALL, Array, Positions, Values
from bayespatial.noise.base import FrameOf, Noise


class ImputedNoise(Noise):
    """Another noise, whose sds on the fitted rows are divided by known `roots`."""

    def __init__(self, inner: Noise, roots: Array) -> None:
        self._inner, self._roots, self._constants = inner, roots, inner._constants
        self.parameters, self.tails, self.is_normal = inner.parameters, inner.tails, inner.is_normal
        self.formula, self.case_weights = inner.formula, inner.case_weights
        self.log_roots = inner.log_roots + float(np.log(roots).sum())

    @property
    def is_plain(self) -> bool:
        return False

    def roots(self) -> Array:
        return self._inner.roots() * self._roots

    def sd(self, values: Values, rows: Positions = ALL, frame_of: FrameOf | None = None) -> Array:
        """A prediction, which passes `frame_of`, knows which of its rows are still imputed."""
        sd = self._inner.sd(values, rows, frame_of)
        return sd if frame_of else sd / self._roots[rows]

    def graph(self, tensors: Values, pt: ModuleType) -> Array:
        return self._inner.graph(tensors, pt) / self._roots

    def extrapolated(self, frame_of: FrameOf) -> list[str]:
        return self._inner.extrapolated(frame_of)
