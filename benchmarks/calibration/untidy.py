"""How often 95% intervals cover fixed true values when the errors are not the model's own.

The map has a town, so that the units' links differ in number. x is skewed and correlated in space,
and in a panel it persists as the errors do. Fits that are refused are counted beside the rest.
"""

import copy
import re
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import bayespatial as bsp
from benchmarks.study import Run, averaged, table

XY = ("east", "north")
TWO_WAY = "x + fe(id) + fe(t)"


@dataclass(frozen=True)
class Design:
    """`sd` names how the noise's sd varies, and `ar` is the errors' persistence."""

    terms: str = "x"
    units: int = 250
    periods: int = 1
    sd: str = ""
    ar: float = 0.0
    truth: dict = field(default_factory=lambda: {"rho": 0.4})
    options: dict = field(default_factory=dict)
    weights: str = "known"
    states: int = 0  # how many share a shock


def panel(terms=TWO_WAY, units=100, periods=8, **more):
    return Design(terms, units, periods, **more)


BOTH, DYNAMIC = {"rho": 0.4, "lambda": 0.3}, {"rho": 0.3, "L(y)": 0.4}
UNTIDY = {"ar": 0.7, "sd": "links"}
DESIGNS = {
    "clean, 250 units": Design(),
    "clean, 50 units": Design(units=50),
    "variance by links": Design(sd="links"),
    "variance by 1 / links": Design(sd="1 / links"),
    "the same, region effects": Design("x + fe(region)", sd="1 / links"),
    "sd by x": Design(sd="x"),
    "the same beside te()": Design("x + te(east, north, k=5)", sd="x"),
    "variances clustered in space": Design(sd="space"),
    "spatial errors, variance by links": Design(sd="links", truth={"lambda": 0.4}),
    "clean panel": panel(),
    "AR(1)": panel(ar=0.7),
    "AR(1), variance by links": panel(**UNTIDY),
    "random walks, 48 by 17": panel(units=48, periods=17, ar=1.0),
    "AR(1), 20 by 25": panel(units=20, periods=25, ar=0.7),
    "AR(1), 8 by 40": panel(units=8, periods=40, ar=0.7),
    "10 states' shocks": Design(states=10, options={"cluster": "state"}),
    "40 states' shocks": Design(units=400, states=40, options={"cluster": "state"}),
    "lag and errors": panel(truth=BOTH, **UNTIDY),
    "dynamic": panel("x + L(y) + fe(id) + fe(t)", sd="x", truth=DYNAMIC),
    "re()": panel("x + re(id) + fe(t)", **UNTIDY),
    "re(), 30 units": panel("x + re(id)", 30, 12, **UNTIDY),
    "smooth": panel("x + s(v) + fe(id) + fe(t)", **UNTIDY),
    "instruments": panel(options={"instruments": {"x": "q"}}, **UNTIDY),
    "variance formula": panel(options={"noise": "~ v"}, **UNTIDY),
    "Student-t noise": Design(sd="x", options={"noise": "student"}),
    "Mixture": panel("x + fe(id)", 60, weights="mixture", **UNTIDY),
    "Decay": panel("x + fe(id)", 40, weights="decay", ar=0.7, sd="space"),
    "AR(1), modelled": panel(
        periods=6, ar=0.6, truth={"rho": 0.4, "ar1": 0.6}, options={"serial": "ar1"}
    ),
}
GRID = np.linspace(-1.2, 1.2, 7)


@cache
def places(n, kind):
    """The units, the model's weights, and the true ones."""
    rng = np.random.default_rng(n)
    xy = np.vstack([rng.normal(0.5, 0.12, (n // 2, 2)), rng.uniform(size=(n - n // 2, 2))])
    units = pd.DataFrame(xy, columns=XY).rename_axis("id")
    W = bsp.Weights.distance(units, XY, threshold=0.9 / np.sqrt(n)).link_islands(units, XY)
    A = W.sparse.toarray()
    if kind == "mixture":
        elsewhere = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["a", "b"]).rename_axis("id")
        other = bsp.Weights.knn(elsewhere, ("a", "b"), k=4)
        return units, bsp.Mixture({"near": W, "other": other}), 0.6 * A + 0.4 * other.sparse
    if kind == "decay":
        A = np.exp(-cdist(xy, xy) / 0.12) - np.eye(n)
        decay = bsp.Decay.from_coords(units, XY, k=2)
        return units, decay, A / np.linalg.eigvalsh(A)[-1]
    return units, W, A


def persistent(shocks, ar):
    """Stationary rows of periods, or random walks."""
    out = shocks.copy()
    out[0] /= np.sqrt(1 - ar**2) if ar < 1 else 1
    for t in range(1, len(out)):
        out[t] += ar * out[t - 1]
    return out


def strips(values, number):
    return np.argsort(np.argsort(np.asarray(values))) * number // len(values)


def simulated(design, rng):
    """The arguments of a model of fresh data, and the true values of what is judged."""
    (units, W, A), n, truth = places(design.units, design.weights), design.units, design.truth
    near, burn = places(n, "known")[2], 20 * ("L(y)" in truth)
    T, links = design.periods + burn, (near > 0).sum(axis=1)

    def draws():
        return persistent(rng.normal(size=(T, n)), design.ar)

    def spread(shocks, rho, matrix):
        return np.linalg.solve(np.eye(n) - rho * matrix, shocks.T).T

    state, smooth = strips(units["east"], max(design.states, 1)), "s(v)" in design.terms
    shared = rng.normal(size=(2, state.max() + 1))[:, state] * bool(design.states)
    q, v = spread(draws(), 0.5, near) + shared[0], draws() * np.sqrt(1 - min(design.ar, 0.9) ** 2)
    x = np.exp(0.5 * q / q.std())
    sds = {"": 1.0, "links": links**0.5, "1 / links": links**-0.5, "x": x}
    sd = sds.get(design.sd, np.exp(np.sin(7 * units["east"].to_numpy()))) * np.ones(n)
    errors = spread(draws() * sd / np.sqrt(np.mean(sd**2)), truth.get("lambda", 0), near)
    if "instruments" in design.options:
        first = draws()
        x, errors = q + first, errors + 0.5 * first
    effects = rng.normal(size=n) * (design.periods > 1) + 0.5 * shared[1]
    sides, y = x + smooth * np.sin(1.5 * v) + effects + errors, np.zeros((T, n))
    S = np.linalg.inv(np.eye(n) - truth.get("rho", 0) * A)
    for t in range(T):
        y[t] = S @ (sides[t] + truth.get("L(y)", 0) * y[t - 1])
    kept = slice(max(burn - 1, 0), T)
    data = pd.concat([units.reset_index().assign(t=t) for t in range(T)[kept]], ignore_index=True)
    data = data.assign(**{k: c[kept].ravel() for k, c in {"x": x, "y": y, "q": q, "v": v}.items()})
    data["state"] = state[data["id"]]
    data["region"] = (5 * strips(units["east"], 5) + strips(units["north"], 5))[data["id"]]
    roles = {role: W for role, name in (("lag", "rho"), ("error", "lambda")) if name in truth}
    options = roles | design.options | {"id": "id"} | ({"time": "t"} if T > 1 else {})
    truth = truth | {"direct": np.trace(S) / n, "indirect": (S.sum() - np.trace(S)) / n}
    if smooth:
        truth |= dict(zip(GRID, np.sin(1.5 * GRID) - np.sin(1.5 * v[kept]).mean()))
    return (f"y ~ {design.terms}", data), options, pd.Series(truth)


def judged(fit, truth):
    tables = [fit.summary(), fit.impacts("x", draws=500).loc["x"]]
    tables += [fit.curve("v", at=GRID)] if GRID[0] in truth else []
    table = pd.concat(tables).loc[truth.index]
    covers = 100.0 * ((table["lower"] <= truth + 1e-9) & (truth - 1e-9 <= table["upper"]))
    widths, first = table["upper"] - table["lower"], truth.index[0]
    out = {"rho": covers[first], "direct": covers["direct"], "indirect": covers["indirect"]}
    if len(others := covers.drop([first, "direct", "indirect"])):
        out["other"] = others.mean()
    out["power"] = 100.0 * (table["lower"][first] > 0)
    return out | {"bias": table["estimate"][first] - truth[first]}, widths[[first, "direct"]]


def fits(arguments, options, seed):
    """Without its map, a posterior is the textbook's."""
    model = bsp.Model(*arguments, **options)
    posterior = model.sample(250, chains=2, seed=seed, progressbar=False)
    textbook = copy.copy(posterior)
    textbook.draws, textbook._impact_cache = posterior._working, {}
    yield "textbook", textbook
    yield "default", posterior
    for method in ("ml", "reml"):
        if not model.spec.unfit_for(method):
            yield "ML or REML", model.estimate(method)
            break


def one(name, seed):
    *given, truth = simulated(DESIGNS[name], np.random.default_rng([*name.encode(), seed]))
    found = {label: judged(fit, truth) for label, fit in fits(*given, seed)}
    ratios = found["default"][1] / found["textbook"][1]
    rows = pd.DataFrame({label: row for label, (row, _) in found.items()}).T
    return rows.assign(width_of_rho=ratios.iloc[0], width_of_direct=ratios.iloc[1])


@table
def coverage(run: Run) -> pd.DataFrame:
    rows = {}
    for name in run.some(DESIGNS):
        means = averaged(run.replicated(partial(one, name), 200))
        covers = means.filter(["rho", "direct", "indirect", "other"]).T
        cells = {fit: " / ".join(map("{:.0f}".format, covers[fit])) for fit in covers}
        rows[re.sub(r"\w+\(\)|Mixture|Decay", r"`\g<0>`", name)] = {
            "Textbook": cells["textbook"],
            "Default": cells["default"],
            "ML or REML": cells.get("ML or REML", ""),
            "Bias of ρ: textbook, default": "{:+.3f}, {:+.3f}".format(*means["bias"]),
            "Width of ρ, direct": "{:.2f}, {:.2f}".format(*means.filter(like="width").iloc[0]),
            "Power": means.loc["default", "power"],
        }
    return pd.DataFrame(rows).T.rename_axis("Data")
