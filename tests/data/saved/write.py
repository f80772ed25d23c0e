"""Writes a small fit of each kind that the current format version lacks, and what it gives.

Run it under PyMC 5. It never replaces a file, since those stand for what users have saved.
"""

import sys
import warnings
from pathlib import Path

import pandas as pd

import bayespatial as bsp
from bayespatial.results.storage import FORMAT_VERSION

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parents[1]))


def fits():
    from cases import world
    from panels import IDS, panel

    data, W, _ = world(60)
    short = {"draws": 10, "chains": 2, "seed": 1, "progressbar": False}
    near = bsp.Weights.knn(data, coords=("east", "north"), k=2)
    decay = bsp.Decay.from_coords(data, coords=("east", "north"))
    yield "", bsp.Model("y ~ g + s(z, k=5) + W(x)", data, lag=W, error=near).sample(**short)
    mixed = bsp.Model("y ~ x", data, lag=bsp.Mixture({"a": W, "b": near}), noise="student ~ z")
    yield "_mixture", mixed.sample(method="collapsed", **short)
    learned = bsp.Model("y ~ x + W(x)", data, lag=decay)
    yield "_decay", learned.sample(method="collapsed", **short)
    yield "", bsp.Model("y ~ x", data, lag=W).estimate("ml")
    grouped = bsp.Model("y ~ x + fe(g)", data, lag=W)
    yield "_absorbed", grouped.sample(**short)
    yield (
        "",
        bsp.Model("y ~ x", data, lag=decay, adjust=False).estimate("np2sls", bootstrap=10, seed=1),
    )
    yield "", bsp.select_weights("y ~ x", data, {"a": W, "b": near}, **short)
    yield "", bsp.select_model("y ~ x", data, W, **short)
    long, among, _ = panel(10, 4)
    by_year = {year: among.renormalize("row") for year in (1991, 1992, 1993)}
    dynamic = bsp.Model("y ~ L(y) + x + L(x) + fe(unit)", long[1:], lag=by_year, error=among, **IDS)
    yield "_panel", dynamic.sample(method="collapsed", **short)
    gapped, binary, _ = panel(16, 5, "binary", missing=0.1, gamma=0.0, eta=0.0)
    gapped.loc[:3, "y"] = None
    controlled = bsp.Model("y ~ x + W(x) + re(unit)", gapped, lag=binary, missing="drop", **IDS)
    yield "_controls", controlled.sample(method="collapsed", **short)
    limits = tuple(data["y"].quantile([0.3, 0.9]))
    cut = data.assign(y=data["y"].clip(*limits))
    tobit = bsp.Model("y ~ x + offset(z)", cut, lag=W, family="tobit", censor=limits)
    yield "_tobit", tobit.sample(**short)
    data["v"] = 0.3 * data["y"] + data["east"] / 300 + data["north"] % 1
    equations = {"y": "y ~ v + x", "v": "v ~ y + east"}
    yield "", bsp.System(equations, data).estimate("3sls")
    varying = bsp.System(equations, data, varying="s(z, k=4)")
    yield "", varying.sample(**short)
    yield "_spatial", bsp.System(equations, data, lag=W).sample(**short)
    spare = bsp.System(equations, data, varying="s(z, k=4)", instruments={"v": ["east", "north"]})
    yield "_weighted", spare.estimate("local_gmm", bootstrap=10, seed=1)
    yield "", varying.estimate("local_gmm", bootstrap=10, seed=1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for suffix, fit in fits():
        if not (path := HERE / f"v{FORMAT_VERSION}_{fit._kind}{suffix}.nc").exists():
            fit.save(path)
            tables = [table[["estimate", "sd"]] for table in (fit.summary(), fit.impacts())]
            pd.concat(tables).to_csv(path.with_suffix(".csv"), index_label="row")
