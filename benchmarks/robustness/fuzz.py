"""Mangled weights files and random formulas. Each must be read, or refused in our own words.

What is read must also hold: weights survive being written and read again, and a formula's model
gives finite tables. Each kind of fault is printed once, with its shortest input.

    python -m benchmarks.robustness.fuzz weights [--minutes 10] [--seed 0]
"""

import argparse
import random
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import bayespatial as bsp

FILES = [
    "0 4 towns id\n1 2\n2 3\n2 1\n1\n3 2\n1 4\n4 1\n3\n",
    "3\na 1\nb\nb 1\na\nc 0\n\n",
    "1 3 towns ID\n1 2 0.5\n2 1 1\n2 3 1e-1\n3 2 1\n",
    "from,to,weight\n1,2,0.5\n2,1,1\n2,3,2\n3,2,1\n",
    "id;a;b;c\na;0;0,5;0,5\nb;1;0;0\nc;1;0;0\n",
    '"","V1","V2","V3"\n"7",0,1,1\n"8",1,0,0\n"9",1,0,0\n',
    "m1\tm2\tm3\tid\n0\t1\t1\tx\n1\t0\t0\ty\n1\t0\t0\tz\n",
    "3\n11 0 .5 .5\n12 1 0 0\n13 1 0 0\n",
    "0 1 1 0\n1 0 0 1\n1 0 0 1\n0 1 1 0\n",
    "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 1\n3 1 .5\n",
]
PIECES = [
    *"0123,;\t \n\"'#=-.eV%|\0\r\ufeff\u00a0\u0663é",
    "NA",
    "inf",
    "1e999",
    "9" * 25,
    "\n\n",
    "sep=",
    "",
]
OPTIONS = {
    "format": ["gal", "gwt", "edges", "matrix"],
    "ids": [[1, 2, 3], [0, 1, 2, 3], ["a", "b", "c"], []],
    "values": ["binary", "inverse", "given"],
    "normalize": ["row", "spectral", "minmax"],
    "symmetric": [True, False],
    "diagonal": ["drop"],
    "gaps": ["zero"],
    "sep": [",", " "],
    "decimal": [",", "."],
    "origin": ["from", "V1"],
}
ATOMS = [
    "x",
    "z",
    "g",
    "k",
    "b",
    "t",
    "o",
    "`a b`",
    "X",
    "x",
    "z",
    "1",
    "0",
    "2.5",
    "'a'",
    "np.pi",
    "y",
]
CALLS = ["I", "log", "s", "te", "re", "fe", "W", "C", "poly", "bs", "cr", "cc", "center", "scale"]
CALLS += ["where", "floor", "abs", "Q", "maximum", "np.exp", "W", "s", "I"]
KEYWORDS = [
    "k=4",
    "k=(4, 5)",
    "by=x",
    "by=g",
    "df=4",
    "2",
    "basis='laguerre'",
    "contr.sum",
    "levels=['a']",
    "k=-1",
]
OPERATORS = [*"+++*:/-^>%&|,", "**", "==", "<=", " "]


def mangled(text, rng, pieces):
    for _ in range(rng.choice([0, 1, 1, 2, 3, 6])):
        start = rng.randrange(len(text) + 1)
        stop = start + rng.choice([0, 0, 1, 1, 2, 8, len(text)])
        other = rng.randrange(len(text) + 1)
        text = text[:start] + rng.choice([*pieces, text[other : other + 9]]) + text[stop:]
    return text


def weights_case(rng, folder):
    path = folder / rng.choice(["w.gal", "w.gwt", "w.csv", "w.txt", "w.dta"])
    options = {name: rng.choice(own) for name, own in OPTIONS.items() if rng.random() < 0.08}
    content = mangled(rng.choice(FILES), rng, PIECES)
    path.write_bytes(content.encode(rng.choice(["utf-8"] * 8 + ["utf-16", "latin-1"]), "replace"))

    def run():
        W = bsp.Weights.read(path, **options)
        assert np.isfinite(W.sparse.data).all() and repr(W) and np.isfinite(W.rho_range).all()
        W.write(folder / "again.csv")
        again = bsp.Weights.read(folder / "again.csv", symmetric=False)
        assert sorted(map(str, again.ids)) == sorted(map(str, W.ids)) or W.ids.dtype != int
        np.testing.assert_allclose(np.sort(again.sparse.data), np.sort(W.sparse.data))

    return (path.name, content, options), run


def expression(rng, depth):
    choice = rng.random()
    if depth == 0 or choice < 0.3:
        return rng.choice(ATOMS)
    if choice < 0.65:
        inner = [expression(rng, depth - 1) for _ in range(rng.choice([0, 1, 1, 1, 1, 1, 2, 2, 3]))]
        return (
            f"{rng.choice(CALLS)}({', '.join(inner + rng.sample(KEYWORDS, rng.choice([0, 0, 1])))})"
        )
    text = f"{expression(rng, depth - 1)} {rng.choice(OPERATORS)} {expression(rng, depth - 1)}"
    return f"({text})" if rng.random() < 0.2 else text


def formula_cases():
    rng, n = np.random.default_rng(0), 60
    data = pd.DataFrame(rng.uniform(0.5, 3, (n, 4)), columns=["x", "z", "a b", "y"])
    data["g"], data["k"] = rng.choice(["a", "b", "c"], n), rng.integers(0, 4, n)
    data["b"], data["t"] = rng.random(n) < 0.5, pd.to_datetime(rng.integers(0, 999, n), unit="D")
    data["o"] = pd.Categorical(data["g"][::-1], ["c", "a", "b"], ordered=True)
    W = bsp.Weights.knn(data, ("x", "z"), normalize="spectral")

    def case(rng, folder):
        text = "y ~ " + " + ".join(
            expression(rng, rng.choice([1, 2, 2, 3])) for _ in range(rng.choice([1, 2]))
        )
        text = (
            mangled(text, rng, [*"()[]{}`'\"~.,=\\\n\0é", "lambda", "_column_"])
            if rng.random() < 0.3
            else text
        )

        def run():
            fit = bsp.Model(text, data, durbin=W).estimate("reml")
            assert np.isfinite(fit.impacts(draws=4)["estimate"]).all() and repr(fit)
            assert np.isfinite(fit.predict(data[:3], "trend", draws=4)["estimate"]).all()

        return text, run

    return case


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["weights", "formulas"])
    parser.add_argument("--minutes", type=float, default=10, help="of processor time")
    parser.add_argument("--seed", type=int, default=0)
    arguments, outcomes, faults = parser.parse_args(), Counter(), {}
    rng = random.Random(arguments.seed)
    case = weights_case if arguments.what == "weights" else formula_cases()
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", bsp.BayespatialWarning)
    with tempfile.TemporaryDirectory() as folder:
        while (started := time.process_time()) < 60 * arguments.minutes:
            given, run = case(rng, Path(folder))
            try:
                run()
                outcome = "read"
            except bsp.BayespatialError:
                outcome = "refused"
            except Exception as error:
                frames = traceback.extract_tb(error.__traceback__)
                last = [f for f in frames if "site-packages" not in f.filename][-1]
                outcome = f"{type(error).__name__} at {Path(last.filename).name}:{last.lineno}"
                given = given, str(error)[:100]
            outcome = "slow" if time.process_time() - started > 5 else outcome
            outcomes[outcome] += 1
            if outcome not in ("read", "refused") and len(repr(given)) < faults.get(outcome, 10**6):
                faults[outcome] = len(repr(given))
                print(f"{outcome}: {given!r}", flush=True)
    print(dict(outcomes))


if __name__ == "__main__":
    main()
