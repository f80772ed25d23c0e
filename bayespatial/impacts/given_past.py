"""Impacts on the response beside a lag of the latent z: within a period, given the z of the last.

The first period has no such z, and is left out of the averages.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from bayespatial.base.arrays import ALL, Array, Positions, Sparse, blocks
from bayespatial.base.draws import n_draws, take
from bayespatial.base.errors import BayespatialError
from bayespatial.impacts.curved import CurvedImpacts
from bayespatial.impacts.horizons import Horizon
from bayespatial.impacts.linear import LinearImpacts

_NUMBERS = 2**24  # of draws times rows, at a time


class _WithinPeriod(CurvedImpacts):
    @cached_property
    def _carried(self) -> Array:
        """The trend holds the lags of z's start. This comes from z's departure from that."""
        spec, values, lag = self.spec, self.values, self.spec.lag.within_period
        within = lag.times(values, lambda rows: values["z"][:, rows].copy())
        return lag.solve(values, within - spec.unlagged(values))

    def _moments(self, rows: Positions = ALL) -> tuple[Array, Array]:
        mean, sd = super()._moments(rows)
        return mean + self._carried[:, rows], sd


class ImpactsGivenPast(LinearImpacts):
    def averages(self, names: list[str], horizons: Sequence[Horizon]) -> tuple[Array, Array]:
        every = sp.csr_array(np.ones((self.spec.n, 1)))
        return self.group_means(names, horizons[-1], every), np.zeros((1, len(names)))

    def group_means(self, names: list[str], horizon: Horizon, members: Sparse) -> Array:
        if "z" not in self.values:
            raise BayespatialError(
                "Beside a lag of the latent z, impacts on the response need draws of z, which only "
                'a posterior has. Pass scale="latent".'
            )
        step = self.spec.rows.step
        members = sp.diags_array(1.0 * (step > step.min())) @ members
        if not (totals := members.sum(axis=0)).all():
            raise BayespatialError(
                "Some group lies wholly in the first period, which has no impacts on the response "
                'beside a lag of the latent z. Join it to another, or pass scale="latent".'
            )
        members, parts = sp.csr_array(members / totals), []
        for some in blocks(n_draws(self.values), self.spec.n, _NUMBERS):
            part = _WithinPeriod(self.multipliers, take(self.values, some), self.frame)
            parts.append(part.group_means(names, horizon, members))
        return np.concatenate(parts)

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise BayespatialError(
            "Beside a lag of the latent z, only average impacts can be had on the scale of the "
            'response. Use impacts(), or pass scale="latent".'
        )

    units = entries = feedback = group_sums = change = curve = smoothed_curve = moderated = _refuse
