"""Whether seeded draws, tables, printed text and warnings are those of another commit.

    python -m benchmarks.releases.same_results 84c39c6 [CASE ...] [--tolerance 1e-6]

Run it after a change that should alter no result. It uses the public interface alone, so the same
program runs on both trees, each in a process of its own. Numbers must agree to the bit, or to the
tolerance as a share of the largest in their column.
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
from benchmarks.study import ROOT, checked_out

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
    data["yes"], data["censored"] = 1 * (data["y"] > 2), np.maximum(data["y"], 1.0)
    data["count"], data["size"] = rng.poisson(np.exp(data["y"] / 4)), rng.uniform(1, 4, n + 5)
    old = data.iloc[:n]
    W, near = (bsp.Weights.knn(old, coords=XY, k=k) for k in (5, 2))
    return old, W, near, data.iloc[n:], everywhere


def panel_of(data, W, periods=6):
    """Those units over some periods, and over one more."""
    rng, parts, y = np.random.default_rng(periods), [], data["y"].to_numpy()
    inverse = np.linalg.inv(np.eye(W.n) - 0.4 * W.sparse.toarray())
    for t in range(periods + 1):
        x = data["x"].to_numpy() + rng.normal(size=W.n)
        y = inverse @ (0.3 * y + x + data["q"].to_numpy() + rng.normal(size=W.n))
        parts.append(data.assign(x=x, y=y, z=rng.uniform(1, 4, W.n), t=t).reset_index())
    return pd.concat(parts[:-1], ignore_index=True), parts[-1]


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
PANEL = [
    "fit.summary()",
    "fit.impacts()",
    "fit.impacts(horizon='long')",
    "fit.impacts_over_time('x', 3)",
    "fit.fixed_effects()",
    "fit.residuals('raw')",
    "fit.serial_correlation()",
    "fit.predict(draws=40)",
    "fit.predict(later, draws=40)",
    "fit.predict(later, 'reduced', draws=40)",
    "fit.what_if(panel.assign(x=panel.x + 1), draws=40)",
    "fit.save(path) or bsp.load(path)",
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


def over_time(arguments, call="sample(**SHORT)", n=40):
    model = f"model = bsp.Model({arguments}, data=panel, id='id', time='t')"
    own = POSTERIOR[-9:] if call.startswith("sample") else []
    return n, [model, f"fit = model.{call}", *PANEL, *own]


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
    "weighted": posterior("'y ~ x + z', data, lag=W, case_weights='size'"),
    "probit": posterior("'yes ~ x + W(x)', data, lag=W, family='probit'"),
    "tobit": posterior("'censored ~ x + re(g)', data, error=W, family='tobit', censor=(1, None)"),
    "counts": posterior("'count ~ x + s(z, k=4)', data, lag=W, error=near, family='poisson'"),
    "panel": over_time("'y ~ x + W(x) + fe(id) + fe(t)', lag=W"),
    "panel_errors": over_time("'y ~ x + re(id)', lag=W, error=near"),
    "panel_closed": over_time("'y ~ x + fe(id)', error=W", n=110),
    "panel_noise": over_time("'y ~ x + fe(id)', error=W, noise='student ~ z'", n=20),
    "dynamic": over_time("'y ~ L(y) + W(L(y)) + x + fe(id)', lag=W"),
    "dynamic_mixture": over_time(f"'y ~ L(y) + x + fe(id)', {MIXTURE}"),
    "panel_ml": over_time("'y ~ x + fe(id) + fe(t)', lag=W, error=near", "estimate('ml')"),
    "panel_reml": over_time("'y ~ x + s(z, k=5) + re(id)', error=W", "estimate('reml')"),
    "dynamic_ml": over_time("'y ~ L(y) + x + fe(id)', lag=W", "estimate('ml')"),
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
        names["panel"], names["later"] = panel_of(names["data"], names["W"])
        names["path"] = folder / "fit.nc"
        found |= {(case, call): outcome(call, names) for call in calls}
    (folder / "record").write_bytes(pickle.dumps(found))


def same(a, b, tolerance):
    if isinstance(a, pd.DataFrame | pd.Series):
        if type(a) is not type(b) or not all(x.equals(y) for x, y in zip(a.axes, b.axes)):
            return False
        a, b = ([column.to_numpy() for _, column in pd.DataFrame(t).items()] for t in (a, b))
    if isinstance(a, dict):
        return isinstance(b, dict) and same(sorted(a.items()), sorted(b.items()), tolerance)
    if isinstance(a, list | tuple):
        is_alike = isinstance(b, list | tuple) and len(a) == len(b)
        return is_alike and all(same(x, y, tolerance) for x, y in zip(a, b))
    a, b = np.asarray(a), np.asarray(b)
    if a.dtype.kind != "f" or b.dtype.kind != "f" or a.shape != b.shape:
        return np.array_equal(a, b)
    slack = tolerance * np.abs(a[np.isfinite(a)]).max(initial=0)
    return np.allclose(a, b, rtol=0, atol=slack, equal_nan=True)


def recorded(tree, cases, folder):
    folder.mkdir()
    path = os.pathsep.join(map(str, (tree, ROOT)))
    settings = {"PYTHONPATH": path, "MPLBACKEND": "Agg", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "--record", str(folder), *cases]
    return subprocess.Popen(command, env=os.environ | settings)


def differences(before, after, tolerance):
    changed = [key for key in before if not same(before[key], after[key], tolerance)]
    for key in changed:
        print(f"{key[0]}: {key[1]}\n  was {before[key]}\n  now {after[key]}"[:1500])
    print(f"{len(before) - len(changed)} of {len(before)} results are the same")
    return changed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit")
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--tolerance", type=float, default=0.0)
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
        records = (pickle.loads((folder / "record").read_bytes()) for folder in folders)
        sys.exit(bool(differences(*records, arguments.tolerance)))
