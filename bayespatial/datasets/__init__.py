"""Example data. SOURCES.md in this folder gives their origin and licence."""

from importlib.resources import files

import pandas as pd

from bayespatial.base.checks import check_flag
from bayespatial.base.errors import BayespatialError

__all__ = ["lucas"]


def lucas(year: int | None = None, trimmed: bool = True) -> pd.DataFrame:
    """House sales in Lucas County, Ohio, 1993 to 1998.

    Source: `house` in the R package spData (CC0), from James LeSage's Spatial Econometrics toolbox.

    Parameters
    ----------
    year
        One year; by default all.
    trimmed
        True keeps the sample of Basile et al. (2014), which covers 1995 to 1998: the sales whose
        residual, in that year's least-squares regression of log price, lies between the 10% and 95%
        quantiles. That selects on the outcome, so it serves to reproduce the paper and is no model
        to follow. `lucas(trimmed=False)` gives all 25,357 sales.

    Returns
    -------
    pandas.DataFrame
        Indexed by id. `price` is in dollars, `age` in centuries, `lotsize` and `livingarea` in
        square feet, and `east` and `north` in metres (EPSG:2834). `baths`, `halfbaths`, `beds` and
        `rooms` are counts; `stories`, `wall` and `garage` are categories. `year` is that of the
        sale, and `paper_sample` is 1 in the trimmed sample.

    Examples
    --------
    >>> bsp.datasets.lucas(1995)[["price", "age", "livingarea"]].head(3)
         price   age  livingarea
    id
    5   185000  0.21        2208
    7    43065  0.72         832
    21   88500  0.66        1127
    """
    trimmed = check_flag("trimmed", trimmed)
    if year is not None and year not in range(1993, 1999):
        raise BayespatialError(f"year={year!r} is not in the data, which cover 1993 to 1998.")
    if trimmed and year in (1993, 1994):
        raise BayespatialError(
            f"The paper's trimmed sample covers 1995 to 1998. Pass trimmed=False for {year}."
        )
    with files(__name__).joinpath("lucas.csv.gz").open("rb") as file:
        houses = pd.read_csv(file, compression="gzip", index_col="id")
    houses.index = pd.Index(houses.index.to_numpy(), name="id")
    if year is not None:
        houses = houses[houses["year"] == year]
    return (houses[houses["paper_sample"] == 1] if trimmed else houses).copy()
