"""Every option of every public call is checked, found from the signatures themselves."""

import inspect
import warnings
from functools import cache, partial

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import world
from systems import TWO, two

import bayespatial as bsp
from bayespatial.estimators.registry import ESTIMATORS
from bayespatial.system.reference import registry

XY, QUIET = ("east", "north"), {"seed": 1, "progressbar": False}
NONSENSE = ["nonsense", -1.5, [object()]]
# Any text will do for these.
FREE = {"label": NONSENSE, "path": ["nonsense"], "buf": ["nonsense"], "missing": NONSENSE}
FREE |= {"above": [-1.5]}
FREE |= {"at": [-1.5], "rho": [-1.5], "caption": ["nonsense"], "notes": ["nonsense"]}


@cache
def calls():
    """Each public call with what it needs, by name."""
    data, W, _ = world(40)
    rivals, decay = (
        {"a": W, "b": bsp.Weights.knn(data, XY)},
        bsp.Decay.from_coords(data, XY, k=1, center=True),
    )
    pairs = data.assign(to=np.roll(data.index, 1)).reset_index()
    model, linear = (
        bsp.Model("y ~ s(x, k=4) + te(east, north, k=4) + z + fe(g)", data, lag=W),
        bsp.Model("y ~ x + z", data, lag=W),
    )
    series = bsp.Model("y ~ x", data, lag=decay, varying="s(z, k=4)")
    system = bsp.System(TWO, two(60).assign(half=np.arange(60) % 2), varying="s(z, k=4)")
    fit, table = (
        model.sample(20, method="collapsed", **QUIET),
        bsp.side_by_side({"a": linear.estimate("ml")}),
    )
    drawn, local = (
        system.sample(10, tune=5, **QUIET),
        partial(system.estimate, bandwidths={"z": 1.0}, bootstrap=5),
    )
    out = {
        "Model": partial(bsp.Model, formula="y ~ x", data=data, lag=W),
        "System": partial(bsp.System, equations=TWO, data=two(60)),
        "Weights": partial(bsp.Weights, source=W),
        "Decay": partial(bsp.Decay, distances=1 - np.eye(3)),
        "Mixture": partial(bsp.Mixture, candidates=rivals),
        "from_coords": partial(bsp.Decay.from_coords, data=data, coords=XY),
        "knn": partial(bsp.Weights.knn, data=data, coords=XY),
        "distance": partial(bsp.Weights.distance, data=data, coords=XY, scale=50),
        "sphere": partial(bsp.Weights.sphere_of_influence, data=data, coords=XY),
        "from_pairs": partial(bsp.Weights.from_pairs, table=pairs, origin="id", destination="to"),
        "read": partial(bsp.Weights.read, path="w.csv"),
        "read_table": partial(bsp.read_table, path="w.csv"),
        "load": partial(bsp.load, path="w.csv"),
        "lucas": partial(bsp.datasets.lucas, year=1995),
        "basis": partial(bsp.basis, data["x"]),
        "simulate": partial(bsp.simulate, model=linear),
        "compare": partial(bsp.compare, fits={"a": fit, "b": fit}),
        "side_by_side": partial(bsp.side_by_side, fits={"a": fit}),
        "sample": partial(linear.sample, draws=10),
        "System.sample": partial(system.sample, draws=4, tune=1),
        "sample_prior_predictive": partial(linear.sample_prior_predictive, draws=2),
        "to_latex": partial(table.to_latex),
    }
    for function in (bsp.select_weights, bsp.j_test, bsp.mj_test):
        out[function.__name__] = partial(function, formula="y ~ x", data=data, candidates=rivals)
    for method in ESTIMATORS:
        out[method] = partial((series if method == "np2sls" else linear).estimate, method=method)
    out["ols"] = partial(bsp.Model("y ~ x", data).estimate, method="ols")
    out["to_word"] = partial(table.to_word)
    for function in (bsp.spatial_tests, bsp.select_model):
        out[function.__name__] = partial(function, formula="y ~ x", data=data, W=W)
    for method in registry.ESTIMATORS:
        out[f"System.{method}"] = partial(
            local if "local" in method else system.estimate, method=method
        )
    needed = {"variable": "x", "term": "z", "groups": "g", "path": "out.csv", "by": data["z"]}
    needed |= {"ids": data.index, "how": "row", "rho": 0.5, "data": data, "coords": XY}
    needed |= {"changed": data[["z"]] / 2, "placebo": fit.placebo("z", refits=19, seed=1)}
    for owner in (W, fit, drawn, local("local_gmm")):
        own = needed | ({} if owner in (W, fit) else {"term": "y1: x1", "by": "half"})
        own |= {"equation": "y1", "restrictions": "z = 0" if owner is fit else "y1: x1 = 0"}
        for name, method in inspect.getmembers(type(owner), inspect.isfunction):
            if name[0] == "_" or name.endswith("weight_curve"):
                continue
            parameters = inspect.signature(method).parameters
            required = [p for p in list(parameters.values())[1:] if p.default is p.empty]
            given = {p.name: own[p.name] for p in required if p.kind is not p.VAR_KEYWORD}
            given |= {"coords": XY} if name == "link_islands" else {}
            out[f"{type(owner).__name__}.{name}"] = partial(getattr(owner, name), **given)
    return out


def options_of(call):
    names = [n for n, p in inspect.signature(call).parameters.items() if p.kind < p.VAR_KEYWORD]
    method = call.keywords.get("method")
    if method:
        estimator = (
            registry.ESTIMATORS if "System" in repr(call.func) or "local" in method else ESTIMATORS
        )[method]
        own = inspect.signature(estimator.estimate).parameters.values()
        names += [p.name for p in own if p.default is not p.empty]
    return [name for name in names if name != "variables" or call.func is not bsp.basis]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
def test_nonsense_is_refused_in_our_own_words(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    world(40)[1].write("w.csv")
    faults = []
    for name, call in calls().items():
        for option in options_of(call):
            for value in NONSENSE:
                if any(value is free or value == free for free in FREE.get(option, [])):
                    continue
                try:
                    with warnings.catch_warnings(record=True, action="always") as said:
                        call(**{option: value})
                    if not any("no effect" in str(notice.message) for notice in said):
                        faults.append(f"{name}({option}={value!r}) was accepted")
                except bsp.BayespatialError:
                    pass
                except Exception as error:
                    faults.append(f"{name}({option}={value!r}): {error!r}"[:150])
                plt.close("all")
    assert not faults, "\n".join(faults)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name, option",
    [
        ("sample", "draws"),
        ("sample", "chains"),
        ("System.sample", "draws"),
        ("simulate", "replications"),
        ("control_function", "bootstrap"),
        ("np2sls", "bootstrap"),
        ("np2sls", "terms"),
        ("2sls", "lags"),
        ("j_test", "bootstrap"),
        ("System.local_gmm", "bootstrap"),
        ("LocalEstimate.goodness_of_fit", "splits"),
        ("LocalEstimate.density_test", "replications"),
        ("Posterior.predict", "draws"),
        ("Posterior.semivariogram", "permutations"),
        ("Posterior.semivariogram", "bins"),
    ],
)
def test_a_request_too_large_for_memory_is_refused_at_once(name, option):
    with pytest.raises(bsp.BayespatialError, match="limit"):
        calls()[name](**{option: 10**10})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name, options",
    [
        ("sample", {"method": "collapsed", "tune": 10}),
        ("System.sample", {"target_accept": 0.99}),
        ("Posterior.curve", {"method": "smoothed"}),
        ("Posterior.plot_map", {"what": "raw", "variable": "x"}),
    ],
)
def test_an_option_that_has_no_use_says_so(name, options):
    call = calls()[name]
    with pytest.warns(bsp.BayespatialWarning, match="no effect"):
        call(**options)
    plt.close("all")


@pytest.mark.filterwarnings("ignore")
def test_robust_means_whites_errors_and_no_others():
    call = calls()["2sls"]
    assert repr(call(robust=True)) != repr(call(robust=False))
    with pytest.raises(bsp.BayespatialError, match="robust='hac'"):
        call(robust="hac")
