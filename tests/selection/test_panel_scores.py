"""A panel's tests of serial correlation and of dependence between units."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import orth

import bayespatial as bsp
from benchmarks.panels.design import places
from benchmarks.panels.factors import FORMULA, KEYS, noise_panel

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
W = places(40)


def residual_maker(data, *effects):
    basis = orth(np.column_stack([data["x"], *(pd.get_dummies(data[e]) for e in effects)]) * 1.0)
    return np.eye(len(data)) - basis @ basis.T


def test_the_serial_score_is_the_dense_one_with_gaps():
    data = noise_panel(W, np.random.default_rng(0), 8, ar1=0.2, missing=0.15)
    data = data.sample(frac=1, random_state=0)
    left, (unit, year) = residual_maker(data, "unit", "year"), data[["unit", "year"]].to_numpy().T
    e, scores = left @ data["y"].to_numpy(), []
    for rows in unit == np.c_[:40]:
        pairs = np.outer(rows, rows) & (year[:, None] - year == 1)
        variance = e[rows] @ e[rows] / left.diagonal()[rows].sum()
        scores.append(e @ pairs @ e - variance * left[pairs].sum())
    found = bsp.spatial_tests(FORMULA, data, W, adjust=False, **KEYS).loc["serial", "statistic"]
    assert found == pytest.approx(np.sum(scores) / np.linalg.norm(scores))


def test_without_period_effects_the_cd_is_pesarans():
    data = noise_panel(W, np.random.default_rng(0), 8, factors=1)
    e = (residual_maker(data, "unit") @ data["y"].to_numpy()).reshape(40, 8)
    table = bsp.spatial_tests("y ~ x + fe(unit)", data, W, adjust=False, **KEYS)
    known = np.sqrt(2 * 8 / (40 * 39)) * np.triu(np.corrcoef(e), 1).sum()
    assert table.loc["pesaran_cd", "statistic"] == pytest.approx(known)


def rejected(size, level, **design):
    rng = np.random.default_rng(1)
    panels = (noise_panel(W, rng, **design) for _ in range(size))
    return pd.DataFrame(
        bsp.spatial_tests(FORMULA, data, W, **KEYS)["p_value"] < level for data in panels
    ).mean()


def test_they_find_what_is_there():
    assert rejected(4, 0.05, periods=10, ar1=0.5)["serial"] == 1
    assert rejected(4, 0.05, periods=20, factors=1)["pesaran_cd"] == 1


@pytest.mark.long
@pytest.mark.parametrize(
    ("row", "design"), [("serial", {"spatial": 0.6}), ("pesaran_cd", {"ar1": 0.7})]
)
def test_each_holds_its_size_beside_the_other_dependence(row, design):
    assert rejected(60, 0.2, periods=8, **design)[row] == pytest.approx(0.2, abs=3 * 0.052)


def test_what_two_periods_or_unordered_ones_cannot_show_is_missing():
    short, data = (noise_panel(W, np.random.default_rng(0), periods) for periods in (2, 4))
    for panel in (short, data.assign(year=data["year"].map(dict(enumerate("bdac"))))):
        assert bsp.spatial_tests(FORMULA, panel, W, **KEYS).loc["serial"].isna().all()


@pytest.mark.long
def test_memory_grows_with_the_rows():
    wide, peaks = places(150), []
    for periods in (20, 100):
        data = noise_panel(wide, np.random.default_rng(0), periods)
        tracemalloc.start()
        bsp.spatial_tests(FORMULA, data, wide, **KEYS)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 8 * peaks[0]
