"""How often 95% intervals cover when some rows lack their outcome, or a panel lacks some cells.

Those rows either acted on their neighbours, or did not exist. Each data set is fitted by ML as it
is by default, and with the weights renormalised on the seen rows.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

import bayespatial as bsp
from bayespatial.equation.specify import seen_alone
from bayespatial.model import model_of
from benchmarks.study import Run, averaged, scored, table, tabled

RHO, ROWS = 0.5, ["rho", "direct", "indirect"]


@dataclass(frozen=True)
class Design:
    """`ar` is the errors' persistence, and with it their sd grows with the unit's x."""

    units: int = 60
    periods: int = 6
    existed: bool = True
    spillover: float = 0.0
    ar: float = 0.0
    lost: float = 0.2
    data_sets: int = 46


DESIGNS = {
    "cross-section, no y": Design(200, 1, lost=0.3, data_sets=58),
    "panel, unseen": Design(),
    "panel, did not exist": Design(existed=False),
    "untidy Durbin panel, unseen": Design(spillover=0.5, ar=0.6, data_sets=58),
}


def data_set(design, seed):
    """The model, and the true values. Impacts are averages over the rows that existed."""
    rng, n, periods = np.random.default_rng(seed), design.units, design.periods
    units = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["east", "north"])
    W = bsp.Weights.knn(units, ("east", "north"), k=5)
    is_lost = rng.uniform(size=(periods, n)) < design.lost
    levels, effects = rng.normal(size=(2, n)) * (periods > 1)
    x, y, noise = levels + rng.normal(size=(periods, n)), np.zeros((periods, n)), rng.normal(size=n)
    sd, sums = np.exp(0.4 * levels * bool(design.ar)), np.zeros(3)
    for t in range(periods):
        noise = design.ar * noise + np.sqrt(1 - design.ar**2) * rng.normal(size=n)
        there = design.existed | ~is_lost[t]
        links = W.sparse.toarray()[there][:, there]
        links /= np.maximum(links.sum(axis=1, keepdims=True), 1e-9)
        S = np.linalg.inv(np.eye(len(links)) - RHO * links)
        slopes = S + design.spillover * S @ links
        y[t, there] = slopes @ x[t, there] + S @ (effects + levels + sd * noise)[there]
        sums += len(links), slopes.trace(), slopes.sum() - slopes.trace()
    t, id = np.divmod(np.arange(y.size), n)
    data = pd.DataFrame(
        {"id": id, "t": t, "x": x.ravel(), "y": np.where(is_lost, np.nan, y).ravel()}
    )
    formula, options = "y ~ x" + " + W(x)" * bool(design.spillover), {"missing": "drop"}
    if periods > 1:
        formula, options, data = formula + " + fe(id) + fe(t)", {"time": "t"}, data.dropna()
    return bsp.Model(formula, data, lag=W, id="id", **options), np.r_[RHO, sums[1:] / sums[0]]


def judged(model, truth):
    fit = model.estimate("ml", progressbar=False)
    found = pd.concat([fit.summary(), fit.impacts("x").loc["x"]]).loc[ROWS]
    return scored(found, truth).assign(power=100.0 * (found["lower"] > 0))


def trial(design, seed):
    model, truth = data_set(design, seed)
    default, is_kept = judged(model, truth), model.spec.unseen is not None
    alone = judged(model_of(seen_alone(model.spec)), truth) if is_kept else default
    return pd.concat({"default": default, "seen rows alone": alone}).assign(kept=100 * is_kept)


@table
def coverage(run: Run) -> pd.DataFrame:
    rows = {}
    for name, design in run.some(DESIGNS).items():
        means = averaged(run.replicated(partial(trial, design), design.data_sets))
        for fit in means.index.unique(0):
            rho, direct, indirect = (means.loc[fit].loc[row] for row in ROWS)
            rows[name, fit] = {
                "Kept": f"{rho['kept']:.0f}" if fit == "default" else "",
                "ρ": f"{rho['covers']:.0f}",
                "Direct": f"{direct['covers']:.0f}",
                "Indirect": f"{indirect['covers']:.0f}",
                "Bias of ρ": f"{rho['bias']:+.3f}",
                "Width of ρ": f"{rho['width']:.2f}",
                "Width of indirect": f"{indirect['width']:.2f}",
                "Power": f"{indirect['power']:.0f}",
            }
    return tabled(rows, "Data", "Fit")


@table
def cross_section(run: Run) -> pd.DataFrame:
    name = "cross-section, no y"
    scores = run.replicated(lambda seed: judged(*data_set(DESIGNS[name], seed)), 331)
    rho = averaged(scores).loc["rho"]
    row = {
        "Data sets": len(scores),
        "ρ": f"{rho['covers']:.0f}",
        "Bias of ρ": f"{rho['bias']:+.3f}",
    }
    return tabled({name: row}, "Data")
