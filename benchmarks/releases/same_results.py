"""Whether seeded draws, tables, printed text and warnings are those of another commit, to the bit.

    python -m benchmarks.releases.same_results 84c39c6 [CASE ...]

Run it after a change that should alter no result. It uses the public interface alone, so the same
program runs on both trees, each in a process of its own.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.report import ROOT, checked_out

XY = ("east", "north")
SHORT = {"draws": 100, "chains": 2, "seed": 1, "progressbar": False}
EQUATIONS = {"y": "y ~ v + x + g", "v": "v ~ y + q"}


def town(n=70):
    """Units, two matrices over them, and five more units with weights that cover both."""
    rng = np.random.default_rng(n)
    data = pd.DataFrame(rng.normal(size=(n + 5, 3)), columns=["x", "q", "shock"])
    data[["east", "north", "z"]] = rng.uniform(1, 4, (n + 5, 3))
    data["g"] = rng.choice(["a", "b", "c"], n + 5)
    data["half"] = np.arange(n + 5) % 2
    data["e"] = 2 * data["q"] + 0.5 * data["shock"] + rng.normal(size=n + 5)
    data.index = pd.Index(rng.permutation(n + 5) * 3 + 100, name="id")
    everywhere = bsp.Weights.knn(data, coords=XY, k=5)
    mean = 1 + data["x"] + np.sin(2 * data["z"]) + 0.3 * data["e"] + 0.4 * data["shock"]
    data["y"] = np.linalg.solve(np.eye(n + 5) - 0.5 * everywhere.sparse.toarray(), mean)
    data["v"] = 0.3 * data["y"] + data["q"] + rng.normal(size=n + 5)
    old = data.iloc[:n]
    W, near = (bsp.Weights.knn(old, coords=XY, k=k) for k in (5, 2))
    return old, W, near, data.iloc[n:], everywhere


def plain(value):
    """As data that pickle carries between the trees."""
    if hasattr(value, "elpd_i"):
        return [value.elpd_i.to_series(), value.pareto_k.to_series(), value.p, value.se]
    if hasattr(value, "children") or hasattr(value, "add_groups"):
        names = value.children if hasattr(value, "children") else value.groups()
        return {g: {n: (v.dims, v.to_pandas() if v.ndim < 2 else v.to_numpy())
                    for n, v in value[g].data_vars.items()} for g in names}  # fmt: skip
    if isinstance(value, pd.DataFrame):
        return [pd.DataFrame(value), dict(value.attrs)]
    if hasattr(value, "figure"):
        value.figure.canvas.draw()
        return np.array(value.figure.canvas.buffer_rgba())
    return value if isinstance(value, pd.Series | np.ndarray | list) else repr(value)


def outcome(call, names):
    """What a line of code gives or raises, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", bsp.BayespatialWarning)
        try:
            exec(call if call.split()[1:2] == ["="] else f"_ = {call}", names)
            value = plain(names[call.split()[0] if call.split()[1:2] == ["="] else "_"])
        except bsp.BayespatialError as error:
            value = f"refused: {error}"
    sys.modules["matplotlib.pyplot"].close("all")
    return value, [f"{w.category.__name__} at {w.filename}: {w.message}" for w in caught]


IMPACTS = [
    "fit.summary(0.9)",
    "fit.impacts()",
    "fit.unit_impacts('x', 'received')",
    "fit.pairwise_impacts('x', data.index[:3], data.index[2:6])",
    "fit.feedback('x')",
    "fit.group_impacts('x', 'g')",
    "fit.plot_impacts()",
    "fit.plot_network('x', XY, units=data.index[:20])",
    "bsp.side_by_side({'a': fit}, 'impacts', format='latex')",
    "fit.save(path) or bsp.load(path).impacts()",
    "bsp.load(path)",
]
FIT = [
    *IMPACTS,
    "fit.impact_draws(draws=20)",
    "fit.curve('x', 'total')",
    "fit.curve('z', 'indirect', method='smoothed')",
    "fit.curve('x', 'coefficient')",
    "fit.coefficients('x')",
    "fit.term()",
    "fit.weight_curve()",
    "fit.weight_curve(term='x')",
    "fit.pseudo_r2('structural')",
    "fit.residuals('raw')",
    "fit.moran()",
    "fit.semivariogram(coords=XY)",
    "fit.predict(draws=40)",
    "fit.predict(kind='reduced', draws=40)",
    "fit.predict(new, weights=everywhere, draws=40)",
    "fit.plot_curve('x', 'total')",
    "fit.plot_map('filtered', coords=XY)",
]
POSTERIOR = [
    "fit = model.sample(**SHORT)",
    *FIT,
    "fit.loo()",
    "fit.add_log_likelihood()",
    "fit.sample_posterior_predictive(20, seed=2)",
    "model.sample_prior_predictive(10, seed=3)",
    "sim = bsp.simulate(model, {'x': 1.0}, seed=4)",
    "sim.data",
    "sim.impacts()",
    "sim.model",
    "model.pymc.compile_logp(mode='FAST_COMPILE')(model.pymc.initial_point(1))",
]
SYSTEM_FIT = [
    "fit.summary()",
    "fit.impacts()",
    "fit.coefficients('y: v')",
    "fit.coefficients('y: v', derivative='z')",
    "fit.predict()",
    "fit.predict(new, 'structural')",
    "fit.taxonomy('g')",
    "fit.contrast('y: v', 'g')",
    "fit.density_test('y: v', 'half', replications=19, seed=1)",
    "fit.plot_coefficients('y: v')",
    "fit.plot_density('y: v', 'g')",
    "fit.plot_box('y: v', 'g')",
    "fit.save(path) or bsp.load(path).summary()",
]
SYSTEM_POSTERIOR = [
    "fit = model.sample(**SHORT)",
    *SYSTEM_FIT,
    "fit.idata",
    "fit.loo()",
    "fit.impact_draws()",
    "fit.prior_shares()",
    "fit.curve('y: v')",
    "sim = bsp.simulate(model, {'y: x': 1.0}, seed=4)",
    "sim.data",
    "sim.impacts()",
    "sim.coefficients('y: v')",
    "sim.model",
    "model.pymc.compile_logp(mode='FAST_COMPILE')(model.pymc.initial_point(1))",
]


def posterior(arguments, n=70):
    return n, [f"model = bsp.Model({arguments})", *POSTERIOR]


def estimate(arguments, call):
    return 70, [f"fit = bsp.Model({arguments}).estimate({call})", *FIT]


def system(arguments, equations="EQUATIONS"):
    return 70, [f"model = bsp.System({equations}, data, {arguments})", *SYSTEM_POSTERIOR]


def system_estimate(arguments, call):
    fit = f"fit = bsp.System(EQUATIONS, data, {arguments}).estimate({call})"
    return 70, [fit, *SYSTEM_FIT, "fit.covariance", "fit.goodness_of_fit(5, seed=1)"]


MIXTURE = "lag=bsp.Mixture({'a': W, 'b': near})"
DECAY = "lag=bsp.Decay.from_coords(data, XY, k=2)"
RIVALS = "'y ~ x + e', data, {'a': W, 'b': near}"
CASES = {
    "linear": posterior("'y ~ x + g', data, priors={'x': 'StudentT(4, 0, 2)'}"),
    "smooth": posterior("'y ~ x + s(z, k=5) + W(x) + te(east, north, k=4)', data, lag=W"),
    "large": posterior("'y ~ x + s(W(z), k=5) + re(g)', data, lag=W", 600),
    "errors": posterior("'y ~ x + z', data, lag=W, error=near, noise='~ z'"),
    "student": posterior("'y ~ x', data, lag=W, noise='student', varying='s(z, k=4)'"),
    "instruments": posterior("'y ~ x + e', data, lag=W, instruments={'e': ['q']}"),
    "mixture": posterior(f"'y ~ x + W(x)', data, {MIXTURE}", 130),
    "decay": posterior(f"'y ~ x + W(x)', data, {DECAY}"),
    "nuts": (70, ["bsp.Model('y ~ x', data, lag=W).sample(method='nuts', tune=50, **SHORT).idata"]),
    "ml": estimate("'y ~ x + W(x)', data, lag=W, error=near", "'ml'"),
    "reml": estimate("'y ~ x + s(z, k=5)', data, lag=W", "'reml'"),
    "2sls": estimate("'y ~ x + e', data, lag=W, instruments={'e': 'q'}", "'2sls', robust=True"),
    "gmm": estimate("'y ~ x + z', data, lag=W", "'gmm'"),
    "control": estimate("'y ~ x + s(z, k=5)', data, lag=W", "'control_function', bootstrap=20"),
    "series": estimate(f"'y ~ x + W(x) + s(z, by=x)', data, {DECAY}", "'np2sls', bootstrap=20"),
    "selection": (70, [f"fit = bsp.select_weights({RIVALS}, **SHORT)", *IMPACTS]),
    "comparisons": (
        70,
        [
            f"bsp.mj_test({RIVALS}, bootstrap=19, seed=1)",
            f"bsp.j_test({RIVALS}, 'b', bootstrap=19, seed=1)",
            "a = bsp.Model('y ~ x', data)",
            "b = bsp.Model('y ~ x + z', data.iloc[::-1], lag=W)",
            "bsp.compare({'a': a.sample(**SHORT), 'b': b.sample(**SHORT)})",
            "bsp.likelihood_ratio(a.estimate('ml'), b.estimate('ml'))",
        ],
    ),
    "system": system("varying='s(z, k=4) + re(g)'", "{'y': 'y ~ v + x', 'v': 'v ~ y + q'}"),
    "system_full": system("likelihood='full', noise='normal'"),
    "system_instrumented": system("instruments={'v': 'q'}, noise='~ z'", "{'y': 'y ~ v + x'}"),
    "3sls": system_estimate("", "'3sls', cluster='east'"),
    "local": system_estimate("varying='s(z, k=4)'", "'local_gmm_gls', bootstrap=10, seed=1"),
}


def record(cases, folder):
    import matplotlib.pyplot  # noqa: F401

    found = {}
    for case in cases:
        n, calls = CASES[case]
        names = dict(zip(["data", "W", "near", "new", "everywhere"], town(n))) | globals()
        names["path"] = folder / "fit.nc"
        found |= {(case, call): outcome(call, names) for call in calls}
    (folder / "record").write_bytes(pickle.dumps(found))


def same(a, b):
    if isinstance(a, pd.DataFrame | pd.Series):
        axes = all(x.identical(y) for x, y in zip(a.axes, getattr(b, "axes", [])))
        return a.equals(b) and axes
    if isinstance(a, dict):
        return isinstance(b, dict) and same(list(a.items()), list(b.items()))
    if isinstance(a, list | tuple):
        return isinstance(b, list | tuple) and len(a) == len(b) and all(map(same, a, b))
    return np.array_equal(a, b, equal_nan=np.asarray(a).dtype.kind == "f")


def recorded(tree, cases, folder):
    folder.mkdir()
    path = os.pathsep.join(map(str, (tree, ROOT)))
    settings = {"PYTHONPATH": path, "MPLBACKEND": "Agg", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "--record", str(folder), *cases]
    return subprocess.Popen(command, env=os.environ | settings)


def differences(before, after):
    changed = [key for key in before if not same(before[key], after[key])]
    for key in changed:
        print(f"{key[0]}: {key[1]}\n  was {before[key]}\n  now {after[key]}"[:1500])
    print(f"{len(before) - len(changed)} of {len(before)} results are identical")
    return changed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit")
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--record", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.record:
        sys.exit(record(arguments.cases, Path(arguments.commit)))
    with tempfile.TemporaryDirectory() as scratch:
        earlier = checked_out(arguments.commit, Path(scratch))
        folders = [earlier / name for name in ("before", "after")]
        runs = [recorded(tree, arguments.cases, f) for tree, f in zip((earlier, ROOT), folders)]
        if {run.wait() for run in runs} != {0}:
            sys.exit("A case could not be run.")
        sys.exit(bool(differences(*(pickle.loads((f / "record").read_bytes()) for f in folders))))
