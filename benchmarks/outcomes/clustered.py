"""Coverage, width and power of a family's clustered intervals, beside the textbook's.

A panel has 60 units by 8 periods, and a cross-section 600 rows in 30 regions, or in 30 sectors that
are spread over the map. Half of the variance of x, and all of `null`, which does nothing, is shared
within a cluster. So is half of the errors' in the untidy designs. One fit gives both intervals,
since it keeps its working draws.
"""

from functools import cache, partial

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.outcomes.design import places
from benchmarks.study import Run, averaged, table

RHO, SLOPE, SIGMA = 0.4, 0.4, {"probit": 1.0, "tobit": 1.0, "poisson": 0.6}
DESIGNS = [
    "panel-probit-clean",
    "panel-probit-untidy",
    "panel-poisson-untidy",
    "panel-tobit-untidy",
    "regions-probit-clean",
    "sectors-probit-untidy",
]


@cache
def layout(kind):
    """The weights, their multiplier, and the rows with their clusters."""
    if kind == "panel":
        W, rows = (
            places(60),
            pd.DataFrame({"id": np.tile(range(60), 8), "t": np.repeat(range(8), 60)}),
        )
        rows["group"] = rows["id"]
    else:
        rows = pd.DataFrame(np.random.default_rng(0).random((600, 2)), columns=["east", "north"])
        W = bsp.Weights.knn(rows, ("east", "north"), k=6, lonlat="planar")
        rows["group"] = (rows["east"] * 6).astype(int) * 5 + (rows["north"] * 5).astype(int)
    if kind == "sectors":
        rows["group"] = np.arange(600) % 30
    return W, np.linalg.inv(np.eye(W.n) - RHO * W.sparse.toarray()), rows


def model_of(design, rng, formula="y ~ x + null", **options):
    kind, family, errors = design.split("-")
    W, multiplier, rows = layout(kind)

    def shared(share):
        between = rng.normal(size=rows["group"].max() + 1)[rows["group"]]
        return share**0.5 * between + (1 - share) ** 0.5 * rng.normal(size=len(rows))

    data = rows.assign(x=shared(0.5), null=shared(1.0))
    sides = SLOPE * data["x"].to_numpy() + SIGMA[family] * shared(0.5 * (errors == "untidy"))
    z = (sides.reshape(-1, W.n) @ multiplier.T).ravel()
    y = {"probit": 1 * (z > 0), "tobit": z.clip(0), "poisson": rng.poisson(np.exp(z + 1))}[family]
    options |= {"id": "id", "time": "t"} if kind == "panel" else {"cluster": "group"}
    return bsp.Model(formula, data.assign(y=y), lag=W, family=family, **options)


def judged(design, seed):
    model = model_of(design, np.random.default_rng([DESIGNS.index(design), seed]))
    fit = model.sample(250, seed=seed, progressbar=False)
    for intervals, end in (("clustered", ""), ("textbook", "_working")):
        posterior = fit.idata.posterior
        end *= "rho_working" in posterior
        rho, beta = posterior["rho" + end].to_numpy().ravel(), posterior["beta" + end].to_numpy()
        x, null = beta.reshape(len(rho), -1).T[:2]
        low, high = np.quantile([rho, x, x / (1 - rho), null], [0.025, 0.975], axis=1)
        truth = np.array([RHO, SLOPE, SLOPE / (1 - RHO), 0])
        covers, width = 100 * ((low < truth) & (truth < high)), high - low
        yield (
            intervals,
            {
                **dict(zip(["Covers ρ", "Covers x", "Covers x / (1 − ρ)"], covers)),
                "Finds the idle regressor": 100 - covers[3],
                "Finds x": 100 * (low[1] > 0),
                "Width of ρ": width[0],
                "Width of x": width[1],
                "Bias of ρ": np.median(rho) - RHO,
                "Fell back": 100 * (fit.method != "ep"),
            },
        )


def compared(run, designs, times, title):
    def both(design, seed):
        return pd.DataFrame(dict(judged(design, seed))).T

    means = {
        label: averaged(run.replicated(partial(both, design), times))
        for label, design in run.some(designs).items()
    }
    return pd.concat(means, names=[title, "Intervals"])


@table
def probit(run: Run) -> pd.DataFrame:
    designs = {"persistent": "panel-probit-untidy", "clean": "panel-probit-clean"}
    return compared(run, designs, 60, "Errors")


@table
def others(run: Run) -> pd.DataFrame:
    designs = {
        "a panel of counts, persistent errors": "panel-poisson-untidy",
        "a probit, with shocks to scattered sectors": "sectors-probit-untidy",
        "a clean probit, clustered by region": "regions-probit-clean",
    }
    return compared(run, designs, 30, "Design").drop(columns=["Bias of ρ", "Fell back"])
