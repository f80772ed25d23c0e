"""Every spelling of periods that has one reading gives the steps that dates give."""

import numpy as np
import pandas as pd
import pytest
from panels import IDS, panel

import bayespatial as bsp
from bayespatial.terms.calendar import Calendar

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")

N = 26
ENDS = pd.date_range("1999-01-31", periods=N, freq="ME")
STARTS = pd.date_range("1968-01-01", periods=N, freq="MS")
QUARTERS = pd.period_range("1997Q3", periods=N, freq="Q")
DAYS = pd.date_range("2000-12-20", periods=N)
WEEKS = pd.date_range("2004-10-04", periods=N, freq="7D")
YEARS = np.arange(1990, 1990 + N)
SPRING, AUTUMN = (
    pd.date_range(day, periods=N, freq="h", tz="Europe/Berlin")
    for day in ("2021-03-27 20:00", "2021-10-30 20:00")
)
FORMATS = [
    (ENDS, "%m/%d/%Y|%d/%m/%Y|%d.%m.%Y|%Y/%m/%d|%d%b%Y|%d-%b-%y|%B %d, %Y|%m/%d/%y|%Y%m%d"),
    (ENDS, "%A, %d %B %Y|%m/%d/%Y %I:%M:%S %p|%d%b%Y %H:%M:%S|%d%b%Y:%H:%M:%S|%Y-%m-%d"),
    (STARTS, "%d.%m.%Y|%d.%m.%y|%b %Y|%b-%y|%Y %B|%Y%m|%Y.%m|%m/%Y|%Y-%m|%YM%m|%Y_%m|m%Y%m"),
    (DAYS, "%Y%m%d|%Y%j|%d/%m/%Y|%m-%d-%Y|%y-%m-%d"),
    (WEEKS, "%G-W%V|%G%V|week %V %G"),
    (QUARTERS, "%Y%q|%Y.%q|Q%q %Y|%Yq%q|%Y-Q%q|%qQ%y|Q%q'%y|%Y:%q|FY%Y Q%q|Quarter %q, %Y"),
    (SPRING, "%Y-%m-%dT%H:%M:%S%z"),
    (AUTUMN, "%Y-%m-%d %H:%M%z"),
    (SPRING.tz_convert("UTC"), "%Y%m%d%H|%d.%m.%Y %H:%M|%Y-%m-%dT%H:%MZ"),
]
SPELLINGS = {
    f"{dates[0]} as {format}": dates.strftime(format)
    for dates, formats in FORMATS
    for format in formats.split("|")
} | {
    "yyyymm": 100 * ENDS.year + ENDS.month,
    "yyyy.mm": ENDS.year + ENDS.month / 100,
    "yyyy.m": [f"{date.year}.{date.month}" for date in ENDS],
    "yyyyq": 10 * QUARTERS.year + QUARTERS.quarter,
    "yyyy.q": np.float32(QUARTERS.year + QUARTERS.quarter / 10),
    "roman": [f"{q.year}-{['I', 'II', 'III', 'IV'][q.quarter - 1]}" for q in QUARTERS],
    "halves": [f"{2001 + j // 2}H{j % 2 + 1}" for j in range(N)],
    "Stata's weeks": [f"{2004 + j // 52}w{j % 52 + 1}" for j in range(40, 40 + N)],
    "rounded twelfths": np.round(2001 + np.arange(N) / 12, 2),
    "Excel's days": (ENDS - pd.Timestamp("1899-12-30")).days,
    "last working days": pd.date_range("2020-06-01", periods=N, freq="BME"),
    "spans": [f"{year}-{year + 1}" for year in YEARS],
    "short spans": [f"{year}/{(year + 1) % 100:02}" for year in YEARS],
    "five years": [f"{year}–{year + 4}" for year in range(1880, 1880 + 5 * N, 5)],
    "fiscal": [f"FY{year}" for year in YEARS],
    "short fiscal": [f"FY{year % 100:02}" for year in YEARS],
    "waves": [f"wave{j}" for j in range(N)],
    "waves as a category": pd.Categorical([f"Wave-{j}" for j in range(N)]),
    "event time": [f"t{j:+}" for j in range(-12, N - 12)],
    "numbers and text": [year if year % 2 else str(year) for year in YEARS.tolist()],
    "spring": SPRING,
    "autumn": AUTUMN,
    "local days": pd.date_range("2021-03-20", periods=N, tz="Europe/Berlin"),
    "local months": pd.date_range("2021-01-01", periods=N, freq="MS", tz="Europe/London"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_spelling_gives_the_order_and_keeps_a_true_gap(spelling):
    labels = pd.Index(SPELLINGS[spelling])
    for steps in (np.arange(N), np.delete(np.arange(N), [3, 20])):
        if len(steps) < N and spelling.endswith(("%m/%d/%y", "%b-%y", "%y-%m-%d")):
            continue  # only their even spacing shows which field is the year
        calendar = Calendar.of(labels[np.random.default_rng(0).permutation(steps)])
        assert list(calendar.periods) == list(labels[steps])
        assert list(calendar.steps()) == list(steps)


@pytest.mark.parametrize(
    "labels, steps",
    [
        ([1990, 1995, 2005], [0, 1, 3]),
        ([20011, 20012, 20015, 20016], [0, 1, 4, 5]),
        ([2001.25, 2001.5, 2002.25], [0, 1, 4]),
        ([2001.9, 2001.1, 2001.11, 2001.12, 2002.1, 2002.2], [0, 1, 2, 3, 4, 5]),
        ([0.1, 0.2, 0.4, 1.1], [0, 1, 3, 10]),
        (["2001-01", "2001-02", "2002-01"], [0, 1, 12]),
        (["2004-W51", "2004-W52", "2005-W01"], [0, 1, 3]),
        (["01/01/2001", "01/02/2001", "01/03/2001"], [0, 1, 2]),
        (["Jan 30", "Jan 31", "Feb 01"], [0, 1, 2]),
        (["March", "April", "May"], [0, 1, 2]),
        (["2001"], [0]),
    ],
)
def test_labels_that_only_look_like_others(labels, steps):
    calendar = Calendar.of(pd.Index(labels[::-1]))
    assert (list(calendar.periods), list(calendar.steps())) == (labels, steps)


@pytest.mark.parametrize(
    "labels, message",
    [
        (STARTS.strftime("%d/%m/%Y"), "day-month-year or as month-day-year.*dayfirst"),
        (QUARTERS.strftime("%Y0%q").astype(int), "months or as quarters"),
        ([20011, 20012, 20021, 20022], "quarters or as half years"),
        ([200451, 200452, 200501], "52 to a year or as ISO weeks"),
        ([98, 99, 0, 1], "years of two digits"),
        (["2001Q1", "2001 Q1", "2001Q2"], "several spellings"),
        (["before", "during", "after"], "cannot be ordered"),
        (["Nov", "Dec", "Jan"], "cannot be ordered"),
        (["t-1", "t-2", "t-3"], "cannot be ordered"),
        (["2 years ago", "3 years ago"], "cannot be ordered"),
        (["pre1", "post1", "post2"], "cannot be ordered"),
        (["2001-02-28", "2001-02-29", "2001-02-30"], "cannot be ordered"),
        (pd.Categorical(SPELLINGS["waves"], ordered=True), "alphabet"),
    ],
)
def test_periods_without_one_reading_are_refused_a_lag(labels, message):
    calendar = Calendar.of(pd.Index(labels))
    with pytest.raises(bsp.BayespatialError, match=message):
        calendar.steps()


DATA, W, _ = panel(8, 14)
STEPS = (DATA["year"] - 1990).to_numpy()


def fitted(periods, formula="y ~ L(y) + x", last=13):
    data = DATA.assign(year=pd.Index(periods)[STEPS])
    model = bsp.Model(formula, data[last > STEPS], lag=W, adjust=False, **IDS)
    return model.estimate("ml"), data[last == STEPS]


def test_codes_give_the_fit_and_the_forecast_of_dates():
    (dates, next_date), (codes, next_code) = fitted(ENDS), fitted(SPELLINGS["yyyymm"])
    pd.testing.assert_frame_equal(codes.summary(), dates.summary())
    np.testing.assert_allclose(
        codes.predict(next_code, draws=2, seed=1), dates.predict(next_date, draws=2, seed=1)
    )


@pytest.mark.parametrize(
    "periods, steps, formula",
    [
        (SPELLINGS["yyyymm"], SPELLINGS["yyyymm"] - 199900, "y ~ L(y) + x"),
        (ENDS.strftime("%Y%m"), SPELLINGS["yyyymm"] - 199900, "y ~ L(y) + x"),
        (SPRING, np.delete(np.arange(N + 1), 6), "y ~ L(y) + x"),
        (SPELLINGS["waves"], np.argsort(np.argsort(SPELLINGS["waves"])), "y ~ x"),
    ],
)
def test_a_fit_of_an_earlier_release_keeps_its_periods(periods, steps, formula, tmp_path):
    """That release read the periods as `steps`, and saved no option "robust"."""
    fit, later = fitted(steps, formula)
    spec, labels = fit.model.spec, dict(zip(steps, periods))
    del spec.options["robust"]
    expected = [labels[step] for step in spec.rows.by_period]
    forecast = fit.predict(later, draws=2, seed=1)["estimate"]
    spec.as_given.rename(index=labels, level=1, inplace=True)
    fit.save(tmp_path / "old.nc")
    loaded = bsp.load(tmp_path / "old.nc")
    assert list(loaded.model.spec.rows.by_period) == expected
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    later = later.assign(year=periods[13])
    np.testing.assert_allclose(loaded.predict(later, draws=2, seed=1)["estimate"], forecast)


def test_periods_without_an_order_have_no_last_one():
    data, W, _ = panel(periods=3)
    data["year"] = data["year"].map({1990: "before", 1991: "during", 1992: "after"})
    fit = bsp.Model("y ~ x", data, lag=W, **IDS).estimate("ml")
    with pytest.raises(bsp.BayespatialError, match="no known order"):
        fit.pairwise_impacts("x")
    assert len(fit.pairwise_impacts("x", period="after"))
