"""Levels and slopes of groups are absorbed as dense least squares on their columns has it."""

import numpy as np
import pytest

from bayespatial.terms import projection as module
from bayespatial.terms.projection import Projection, indicators


@pytest.mark.parametrize("factorised", [3000, 0])
@pytest.mark.parametrize("case", ["trends", "regions", "series", "smaller"])
def test_projection_equals_least_squares_on_the_columns(case, factorised, monkeypatch):
    monkeypatch.setattr(module, "FACTORISED_GROUPS", factorised)
    rng = np.random.default_rng(0)
    unit, period = np.divmod(np.r_[0, 8:240], 8)  # the first unit has one row, and so no slope
    year, series, cell = 2000.0 + period, rng.normal(size=(2, 8))[:, period], unit % 3 * 8 + period
    codes, slopes = {
        "trends": ([unit, period, unit], [None, None, year]),
        "regions": ([unit, period, cell, unit], [None, None, None, year]),
        "series": ([unit, unit, unit, period], [series[0], None, series[1], None]),
        "smaller": ([unit, unit % 3, unit % 3], [None, None, year]),
    }[case]
    parts = [indicators(c, c.max() + 1, 1.0 if v is None else v) for c, v in zip(codes, slopes)]
    columns, y = np.hstack([part.toarray() for part in parts]), rng.normal(size=(len(unit), 2))
    found, roots = Projection(codes, slopes), rng.uniform(0.3, 3, len(unit))
    for projection, dense in (found, columns), (found.times(roots), roots[:, None] * columns):
        left = y - dense @ np.linalg.lstsq(dense, y, rcond=1e-12)[0]
        assert projection.rank == np.linalg.matrix_rank(dense)
        np.testing.assert_allclose(projection.within(y), left, atol=1e-7)
    effects = found.normalised(found.coefficients(y).T)
    np.testing.assert_allclose(columns @ effects.T, y - found.within(y), atol=1e-7)
    np.testing.assert_allclose(
        sum(q @ (q.T @ y) for q in found.bases()), y - found.within(y), atol=1e-7
    )
