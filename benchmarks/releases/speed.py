"""Time and memory of the slow paths, against another commit's in the same run.

    python -m benchmarks.releases.speed 84c39c6 [CASE ...]

Each case runs on each tree in a fresh process, once its imports are done, and is timed by the
clock. Whatever is compiled is compiled once beforehand, so the caches are warm.
"""

import argparse
import json
import os
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayespatial as bsp
from benchmarks.debarsy_ertur import mixture
from benchmarks.koroglu_sun import large
from benchmarks.outcomes import design
from benchmarks.performance import scale, speed
from benchmarks.study import ROOT, checked_out, markdown, measured, peak_megabytes

COORDS, QUIET = ("east", "north"), {"seed": 1, "progressbar": False}
BALTIMORE = "log(PRICE) ~ DWELL*log(SQFT) + C(BMENT) + NBATH + AC + s(AGE) + s(log(LOTSZ))"


def timed(work):
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def lucas_model(everything=False):
    houses, W = speed.lucas(everything)
    return bsp.Model(speed.SMOOTH, houses, lag=W)


def compiled():
    import nutpie

    return timed(lambda: nutpie.compile_pymc_model(lucas_model().pymc))


def graph():
    import arviz as az
    import nutpie

    compiling, model = compiled()
    options = {"draws": 500, "chains": 2, "seed": 1, "progress_bar": False}
    seconds, idata = timed(lambda: nutpie.sample(model, **options))
    sizes = az.ess(idata, var_names=["rho", "sigma", "Intercept", "beta", "tau", "u"])
    least = min(float(sizes[name].min()) for name in sizes.data_vars)
    note = f"ESS {least:.0f}, {int(idata.sample_stats['diverging'].sum())} divergences"
    return {"compilation": (compiling, ""), "1,000 effective draws": (1000 * seconds / least, note)}


def nuts():
    seconds, fit = timed(lambda: lucas_model().sample(method="nuts", **QUIET))
    return {"": (seconds, f"ESS {fit.summary()['ess_bulk'].min():.0f}")}


def student():
    """A run that fails is one that would fall back."""
    import libpysal

    path = Path(libpysal.__file__).parent / "examples" / "baltim" / "baltim.shp"
    houses, out = bsp.read_table(path, id="STATION"), {}
    W = bsp.Weights.knn(houses, ("X", "Y"), k=6)
    for noise in ("normal", "student"):
        model = bsp.Model(BALTIMORE, houses, lag=W, noise=noise)
        options = {"method": "collapsed", "progressbar": False}
        runs = [timed(lambda m=model, s=s, o=options: m.sample(seed=s, **o)) for s in range(20)]
        failed = sum(not fit.converged for _, fit in runs)
        out[noise] = np.median([seconds for seconds, _ in runs]), f"{failed} of 20 fail"
    return out


def on_all_houses(method):
    fit = lucas_model(True).sample(**QUIET)
    fit.predict(kind="reduced", draws=20)
    return {"": (timed(lambda: method(fit))[0], "")}


def new_units():
    houses = speed.lucas(True)[0]
    new, every = houses.iloc[::5], bsp.Weights.knn(houses, COORDS, k=10)
    old = houses.drop(new.index)
    fit = bsp.Model(speed.SMOOTH, old, lag=bsp.Weights.knn(old, COORDS, k=10)).sample(**QUIET)
    fit.predict(new, weights=every, draws=4)
    return {"": (timed(lambda: fit.predict(new, weights=every))[0], "")}


def with_impacts(build):
    seconds, fit = timed(lambda: (fit := build().sample(**QUIET), fit.impacts())[0])
    return {"": (seconds, f"rho {fit.summary().loc['rho', 'estimate']:.4f}")}


def mixed():
    data, candidates = mixture.simulated(10_000, False, 0)
    return with_impacts(lambda: bsp.Model("y ~ s(x)", data, lag=bsp.Mixture(candidates)))


def decay():
    data = large.simulated(10_000, 1)[0]
    lag = bsp.Decay.from_coords(data, COORDS, cutoff=large.CUTOFF)
    return with_impacts(lambda: bsp.Model(large.FORMULA, data, lag=lag))


def lucas():
    def work(houses, W):
        fit = speed.fitted(speed.SMOOTH, houses, W, "sample")
        return [fit.curve(x, "total") for x in ("age", "log(lotsize)", "log(livingarea)")]

    runs = [timed(partial(work, *speed.lucas(False)))[0] for _ in range(7)]
    return {"": (np.median(runs), "median of 7")}


def probit():
    W = design.places(10_000)
    data = design.simulated("probit", W, np.random.default_rng(1))
    model = bsp.Model("y ~ x + d + sin(v)", data, lag=W, family="probit")
    seconds, fit = timed(lambda: model.sample(**QUIET))
    return {"": (seconds, f"ESS {fit.summary()['ess_bulk'].min():.0f}")}


def million():
    data, W = scale.simulated(10**6)
    return with_impacts(lambda: bsp.Model(scale.FORMULA, data, lag=W))


CASES = {
    "model.pymc": graph,
    "nuts": nuts,
    "Baltimore": student,
    "loo": lambda: on_all_houses(lambda fit: fit.loo()),
    "reduced": lambda: on_all_houses(lambda fit: fit.predict(kind="reduced")),
    "new units": new_units,
    "unit_impacts": lambda: on_all_houses(lambda fit: fit.unit_impacts("age", "indirect")),
    "Mixture": mixed,
    "Decay": decay,
    "Lucas 1995": lucas,
    "a probit of 10,000": probit,
    "a million": million,
}


def on_tree(tree, case):
    """-P keeps the working directory, and so this checkout's package, off the front of the path."""
    os.environ["PYTHONPATH"] = os.pathsep.join(map(str, (tree, ROOT)))
    return measured(sys.executable, "-P", "-m", __spec__.name, "--run", "-", case)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--run", action="store_true", help=argparse.SUPPRESS)
    arguments, rows = parser.parse_args(), {}
    if arguments.run:
        warnings.simplefilter("ignore")
        speed.finish_imports("sample")
        found = {} if arguments.cases == ["warm"] and compiled() else CASES[arguments.cases[0]]()
        print(json.dumps({"times": found, "MB": peak_megabytes()}))
        return
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as scratch:
        trees = checked_out(arguments.commit, Path(scratch)), ROOT
        for case in arguments.cases:
            if case != "nuts":
                for tree in trees:  # each has a cache of its own
                    on_tree(tree, "warm" if case == "model.pymc" else case)
            before, now = (on_tree(tree, case) for tree in trees)
            for part, (seconds, note) in now["times"].items():
                earlier, earlier_note = before["times"][part]
                row = {"before, s": earlier, "now, s": seconds, "times faster": earlier / seconds}
                row["MB"] = f"{before['MB']:,.0f} / {now['MB']:,.0f}"
                rows[f"{case} {part}"] = row | {"notes": note and f"{earlier_note} / {note}"}
                print(case, part, rows[f"{case} {part}"], file=sys.stderr, flush=True)
    print(markdown(pd.DataFrame(rows).T.rename_axis("work")))


if __name__ == "__main__":
    main()
