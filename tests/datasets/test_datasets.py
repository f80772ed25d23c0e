import numpy as np
import pytest

import bayespatial as bsp


@pytest.mark.parametrize("year, n", [(1995, 3510), (1996, 4112), (1997, 4276), (1998, 3721)])
def test_the_trimmed_sample_follows_the_stated_rule(year, n):
    houses = bsp.datasets.lucas(year, trimmed=False)
    logs = np.log(houses[["lotsize", "livingarea"]])
    X = np.column_stack([np.ones(len(houses)), houses.age, houses.age**2, logs, houses.baths])
    y = np.log(houses.price)
    residual = y - X @ np.linalg.lstsq(X, y)[0]
    kept = residual.between(*residual.quantile([0.1, 0.95]), inclusive="neither")
    trimmed = bsp.datasets.lucas(year)
    assert len(trimmed) == n
    assert trimmed.index.equals(houses.index[kept])


def test_all_sales_are_indexed_by_id():
    houses = bsp.datasets.lucas(trimmed=False)
    assert (len(houses), houses.index.name, houses.index[0]) == (25357, "id", 1)
    assert not houses.isna().any().any()


@pytest.mark.parametrize("year, message", [(1993, "trimmed=False"), (2005, "1993 to 1998")])
def test_years_outside_the_sample(year, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        bsp.datasets.lucas(year)
