"""Small simulated towns, and the dense algebra of a linear model on them."""

import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

import bayespatial as bsp

COORDS = ("east", "north")


def town(n, seed=0):
    """Regressors and places under text ids that are not in order."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 3)), columns=["x", "z", "e"])
    data[list(COORDS)] = 1000 * rng.random((n, 2))
    data["g"] = rng.choice(list("abcd"), n)
    return data.set_axis(pd.Index([f"h{i}" for i in rng.permutation(n)], name="house"))


def knn(data, k=4):
    return bsp.Weights.knn(data, coords=COORDS, k=k)


def dense(weights, ids):
    order = weights.ids.get_indexer(ids)
    return weights.sparse.toarray()[np.ix_(order, order)]


def spread(weights, rho, values):
    """(I - rho W)^-1 values, for a Series."""
    links = dense(weights, values.index)
    return pd.Series(np.linalg.solve(np.eye(len(links)) - rho * links, values), values.index)


def sample(model, draws=250, seed=1):
    return model.sample(draws, seed=seed, method="collapsed", progressbar=False)


def few_draws(model):
    """Enough to check algebra that holds draw by draw."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bsp.ConvergenceWarning)
        return sample(model, 25)


def draws_of(fit):
    """Those of the likelihood itself, from which predictions and densities follow."""
    posterior = fit.idata["posterior"]
    every = {n: v.to_numpy().reshape(-1, *v.shape[2:]) for n, v in posterior.data_vars.items()}
    return {name: every.get(f"{name}_working", draws) for name, draws in every.items()}


# name: (neighbours in the lag, in the errors, noise)
CASES = {
    "plain": (0, 0, "normal"),
    "sar": (4, 0, "normal"),
    "sem": (0, 4, "normal"),
    "two matrices": (4, 7, "normal"),
    "variance formula": (4, 7, "~ z"),
    "plain student": (0, 0, "student"),
    "student": (4, 0, "student"),
    "everything": (4, 7, "student ~ z"),
}
NORMAL = [name for name, case in CASES.items() if "student" not in case[2]]
STUDENT = [name for name in CASES if name not in NORMAL]


@dataclass
class Case:
    """y ~ x + W(x), fitted to the first rows of `data`."""

    name: str
    data: pd.DataFrame
    fit: "bsp.Posterior"

    @property
    def train(self):
        return self.data.loc[self.fit.model.ids]

    @property
    def new(self):
        return self.data.drop(self.fit.model.ids)

    def equations(self, data):
        """For each draw R, m, the sds and nu, such that (R y - m) / sd is standard noise."""
        weights, values = sources(self.name, data), draws_of(self.fit)
        lag, error, durbin = (
            dense(weights[role], data.index) if role in weights else np.zeros((len(data),) * 2)
            for role in ("lag", "error", "durbin")
        )
        columns, identity = np.c_[data["x"], durbin @ data["x"]], np.eye(len(data))
        z = (data["z"] - self.train["z"].mean()).to_numpy()
        for s, sigma in enumerate(values["sigma"]):
            own = {name: value[s] for name, value in values.items()}
            filtering = identity - own.get("lambda", 0) * error
            yield (
                filtering @ (identity - own.get("rho", 0) * lag),
                filtering @ (own["Intercept"] + columns @ own["beta"]),
                sigma * np.exp(own.get("log_sd", [0])[0] * z),
                own.get("nu"),
            )


def sources(name, data):
    sizes = dict(zip(("lag", "error"), CASES[name][:2]), durbin=3)
    return {role: knn(data, k) for role, k in sizes.items() if k}


@cache
def case(name):
    data, noise = town(66), CASES[name][2]
    weights, shocks = sources(name, data), data["e"] * np.exp(0.4 * data["z"] * ("z" in noise))
    if "student" in noise:
        shocks = shocks / np.sqrt(np.random.default_rng(1).chisquare(3, len(data)) / 3)
    if "error" in weights:
        shocks = spread(weights["error"], 0.4, shocks)
    data["y"] = 1 + 2 * data["x"] + shocks
    if "lag" in weights:
        data["y"] = spread(weights["lag"], 0.6, data["y"])
    train = data.iloc[:60]
    model = bsp.Model("y ~ x + W(x)", train, noise=noise, **sources(name, train))
    return Case(name, data, few_draws(model))


def kernel(standard, nu):
    """The log density of standard noise, less its constant."""
    return -(standard**2) / 2 if nu is None else -(nu + 1) / 2 * np.log1p(standard**2 / nu)


def along(equation, y, unit, grid):
    """The joint log density, up to a constant, as one outcome runs along a grid."""
    matrix, mean, sd, nu = equation
    rows = np.flatnonzero(matrix[:, unit])
    moved = (matrix @ y - mean)[rows] + np.outer(grid - y[unit], matrix[rows, unit])
    standard = moved / sd[rows]
    return kernel(standard, nu).sum(axis=1)
