"""Coverage of spatial 2SLS and 3SLS, and how often local GMM's bandwidths read a moderator rightly.

python -m benchmarks.mccloud.estimators [--panels 400] [--samples 60]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import bayespatial as bsp

UNITS, PERIODS = 60, 5
TRUTH = pd.Series({"a: y2": 0.4, "b: y1": -0.3, "a: rho": 0.3, "b: rho": 0.2})
CURVES = {"constant": np.zeros_like, "straight": lambda z: z, "wave": lambda z: np.sin(6 * z) / 2}


def coverage(panels: int) -> pd.DataFrame:
    """Errors are correlated between the equations, persist over time, and grow with x."""
    rng = np.random.default_rng(0)
    W = bsp.Weights.knn(pd.DataFrame(rng.random((UNITS, 2)), columns=["e", "n"]), ("e", "n"), k=3)
    system = np.kron([[1, -0.4], [0.3, 1]], np.eye(UNITS))
    system -= np.kron(np.diag([0.3, 0.2]), W.sparse.toarray())
    equations = {"a": "y1 ~ y2 + x1 + fe(unit)", "b": "y2 ~ y1 + x2 + fe(unit)"}
    cells = {"unit": np.tile(range(UNITS), PERIODS), "year": np.repeat(range(PERIODS), UNITS)}
    found = {}
    for panel in range(panels):
        effects = rng.normal(size=(2, UNITS, 1))
        x, errors = rng.normal(size=(2, 2, UNITS, PERIODS)).cumsum(axis=-1)
        errors = np.tensordot([[1, 0], [0.6, 0.8]], errors, 1) * (1 + np.abs(x)) / 3
        x += effects
        y = np.linalg.solve(system, (x + effects + errors).reshape(-1, PERIODS)).reshape(x.shape)
        columns = {name: v.T.ravel() for name, v in zip(["y1", "y2", "x1", "x2"], [*y, *x])}
        model = bsp.System(equations, pd.DataFrame(columns | cells), lag=W, id="unit", time="year")
        for method in ("2sls", "3sls"):
            table = model.estimate(method).summary().loc[TRUTH.index]
            covers = TRUTH.between(table["lower"], table["upper"])
            found[method, panel] = pd.concat({"bias": table["estimate"] - TRUTH, "covers": covers})
    return pd.DataFrame(found).T.astype(float).groupby(level=0).mean().T


def readings(samples: int) -> pd.DataFrame:
    """A cross-effect follows each curve in z, and the group g never matters."""
    rng, found = np.random.default_rng(0), []
    for name, curve in CURVES.items():
        for _ in range(samples):
            x, w, shared, error = rng.normal(size=(4, 200))
            data = pd.DataFrame({"x": x, "w": w, "v": 2 * w + shared, "z": rng.random(200)})
            data["y"] = (0.3 + curve(data["z"])) * data["v"] + x + (shared + error) / 2
            data["g"] = rng.integers(5, size=200)
            options = {"instruments": {"v": "w"}, "varying": "s(z) + re(g)"}
            fit = bsp.System({"y": "y ~ v + x"}, data, **options).estimate(
                "local_gmm", seed=1, progressbar=False
            )
            reading = fit.moderation.loc["y"]
            found += [(f"z, {name}", reading["z"]), ("g", reading["g"])]
    return pd.crosstab(*np.transpose(found), normalize="index")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=400)
    parser.add_argument("--samples", type=int, default=60)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bsp.IdentificationWarning)
    print(coverage(arguments.panels).round(3), readings(arguments.samples).round(2), sep="\n\n")
