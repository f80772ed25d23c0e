"""Coverage of spatial 2SLS and 3SLS, and how often local GMM reads a moderator rightly."""

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.study import Run, scored, table

UNITS, PERIODS = 60, 5
TRUTH = pd.Series({"a: y2": 0.4, "b: y1": -0.3, "a: rho": 0.3, "b: rho": 0.2})
CURVES = {
    "a continuous one that does nothing": np.zeros_like,
    "a straight line": lambda z: z,
    "a wave": lambda z: np.sin(6 * z) / 2,
}


@table
def coverage(run: Run) -> pd.DataFrame:
    """Errors are correlated between the equations, persist over time, and grow with x."""
    rng = np.random.default_rng(0)
    W = bsp.Weights.knn(pd.DataFrame(rng.random((UNITS, 2)), columns=["e", "n"]), ("e", "n"), k=3)
    system = np.kron([[1, -0.4], [0.3, 1]], np.eye(UNITS))
    system -= np.kron(np.diag([0.3, 0.2]), W.sparse.toarray())
    equations = {"a": "y1 ~ y2 + x1 + fe(unit)", "b": "y2 ~ y1 + x2 + fe(unit)"}
    cells = {"unit": np.tile(range(UNITS), PERIODS), "year": np.repeat(range(PERIODS), UNITS)}
    found = {}
    for panel in range(run.size(run.times or 400, 2)):
        effects = rng.normal(size=(2, UNITS, 1))
        x, errors = rng.normal(size=(2, 2, UNITS, PERIODS)).cumsum(axis=-1)
        errors = np.tensordot([[1, 0], [0.6, 0.8]], errors, 1) * (1 + np.abs(x)) / 3
        x += effects
        y = np.linalg.solve(system, (x + effects + errors).reshape(-1, PERIODS)).reshape(x.shape)
        columns = {name: v.T.ravel() for name, v in zip(["y1", "y2", "x1", "x2"], [*y, *x])}
        model = bsp.System(equations, pd.DataFrame(columns | cells), lag=W, id="unit", time="year")
        for method in ("2sls", "3sls"):
            scores = scored(model.estimate(method).summary().loc[TRUTH.index], TRUTH)
            found[method.upper(), panel] = scores
    means = pd.concat(found).groupby(level=[0, 2], sort=False).mean().unstack(0).loc[TRUTH.index]
    columns = (
        TRUTH.rename("Truth"),
        means["bias"].add_prefix("Bias, "),
        means["covers"].add_prefix("Coverage, ") / 100,
    )
    labels = [
        f"{which} {name}" for name in ("cross-effect", "rho") for which in ("first", "second")
    ]
    return pd.concat(columns, axis=1).set_axis(labels).rename_axis("Coefficient")


@table
def readings(run: Run) -> pd.DataFrame:
    """A cross-effect follows each curve in z, and the group g never matters."""
    rng, found = np.random.default_rng(0), []
    for name, curve in run.some(CURVES).items():
        for _ in range(run.size(run.times or 60, 1)):
            x, w, shared, error = rng.normal(size=(4, 200))
            data = pd.DataFrame({"x": x, "w": w, "v": 2 * w + shared, "z": rng.random(200)})
            data["y"] = (0.3 + curve(data["z"])) * data["v"] + x + (shared + error) / 2
            data["g"] = rng.integers(5, size=200)
            options = {"instruments": {"v": "w"}, "varying": "s(z) + re(g)"}
            fit = bsp.System({"y": "y ~ v + x"}, data, **options).estimate(
                "local_gmm", seed=1, progressbar=False
            )
            reading = fit.moderation.loc["y"]
            found += [(name, reading["z"]), ("a category that does nothing", reading["g"])]
    return pd.crosstab(*np.transpose(found), normalize="index").rename_axis("The moderator")
