"""The bayespatial command. Imports that load pandas wait, so that --help is quick."""

from __future__ import annotations

import argparse
import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import bayespatial as bsp
from bayespatial.base.caches import is_writable
from bayespatial.base.errors import BayespatialError, BayespatialWarning, listing
from bayespatial.base.interrupts import interruptible

if TYPE_CHECKING:
    import pandas as pd

DEMO_FORMULA = (
    "log(price) ~ baths + s(age, k=8) + s(log(lotsize)) + s(log(livingarea)) + te(east, north, k=8)"
)
_OUTPUTS = ["fit.nc", "summary.csv", "impacts.csv", "long_run.csv", "impacts.png", "curves.png"]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("bayespatial", description="Bayesian spatial econometrics.")
    parser.add_argument("--version", action="version", version=bsp.__version__)
    commands = parser.add_subparsers(required=True, metavar="{demo,fit}")

    demo = commands.add_parser("demo", help="fit a spatial lag model to Lucas County house prices")
    demo.add_argument("--out", default=".", metavar="FOLDER", help="where the plot goes")
    demo.add_argument("--overwrite", action="store_true", help="replace an earlier demo's plot")
    demo.add_argument("--seed", type=_whole_number, default=1)
    demo.set_defaults(run=_demo)

    fit = commands.add_parser("fit", help="fit a model to your own files")
    fit.add_argument("data", metavar="DATA", help="CSV, Excel, Stata, SPSS, R, Parquet or a map")
    fit.add_argument("formula", metavar="FORMULA", help='such as "log(price) ~ baths + s(age)"')
    fit.add_argument("--id", metavar="COLUMN", help="the column that holds the weights' ids")
    fit.add_argument("--time", metavar="COLUMN", help="the column that holds a panel's periods")
    fit.add_argument("--out", metavar="FOLDER", help="where to write the fit, tables and plots")
    fit.add_argument(
        "--overwrite", action="store_true", help="replace or delete earlier results in that folder"
    )
    fit.set_defaults(run=_fit)
    weights = fit.add_argument_group("weights: GAL, GWT, SWM, R, MATLAB, links or a square table")
    weights.add_argument("--lag", metavar="FILE", help="for the spatial lag of the response")
    weights.add_argument("--error", metavar="FILE", help="for spatially correlated errors")
    weights.add_argument("--durbin", metavar="FILE", help="for W(x) terms, if they differ")
    weights.add_argument("--normalize", choices=["row", "spectral", "minmax", "none"])
    weights.add_argument(
        "--values", choices=["given", "binary", "inverse"], help="how to read the links' values"
    )
    weights.add_argument("--weights-encoding", metavar="ENCODING", help="as --encoding is for DATA")
    model = fit.add_argument_group("model")
    families = ["normal", "probit", "logit", "ordered", "tobit", "poisson", "negbin"]
    model.add_argument("--family", choices=families, default="normal")
    model.add_argument(
        "--censor",
        nargs=2,
        type=_limit,
        metavar=("LOW", "HIGH"),
        help="a Tobit's limits: numbers, columns or none",
    )
    model.add_argument("--trials", metavar="COLUMN", help="for a logit of a count of events")
    model.add_argument("--noise", default="normal", help='"normal", "student" or as in "~ x1"')
    # Model checks the kind: the table of kinds would load pandas for --help.
    model.add_argument("--serial", metavar="KIND", help="a panel's errors over time, such as ar1")
    model.add_argument("--varying", metavar="TERMS", help="by which the coefficients vary")
    model.add_argument("--missing", choices=["raise", "drop"], default="raise")
    model.add_argument(
        "--no-adjust",
        dest="adjust",
        action="store_false",
        help="the textbook's priors and intervals",
    )
    model.add_argument(
        "--no-robust",
        dest="robust",
        action="store_const",
        const=False,
        help="the textbook's intervals",
    )
    model.add_argument(
        "--cluster",
        action="append",
        metavar="COLUMN",
        help="of dependent errors; give it twice for two ways",
    )
    model.add_argument("--draws", type=_whole_number, default=1000, help="in each of 4 chains")
    model.add_argument("--seed", type=_whole_number, default=1)
    table = fit.add_argument_group("reading DATA, where the file does not tell")
    table.add_argument("--sep")
    table.add_argument("--decimal", choices=[".", ","])
    table.add_argument("--encoding", help="such as cp1250")
    table.add_argument("--header", type=_whole_number, metavar="LINE")
    table.add_argument("--sheet")
    table.add_argument("--layer")
    return parser


def _whole_number(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def _limit(text: str) -> float | str | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        return text  # a column


def _folder(name: str) -> Path:
    folder = Path(name).expanduser()
    if any(path.exists() and not path.is_dir() for path in (folder, *folder.parents)):
        raise BayespatialError(f"--out {name} is a file, or lies under one. Name a folder.")
    if not is_writable(folder.absolute()):
        raise BayespatialError(f"Cannot write to {folder.absolute()}. Pass another --out.")
    return folder


def _check_outputs(folder: Path, arguments: argparse.Namespace) -> None:
    found = [folder / name for name in _OUTPUTS if os.path.lexists(folder / name)]
    for path in filter(None, (arguments.data, arguments.lag, arguments.error, arguments.durbin)):
        source = Path(path).expanduser()
        if source.exists() and any(file.exists() and file.samefile(source) for file in found):
            raise BayespatialError(f"The results would overwrite {path}. Pass another --out.")
    if found and not arguments.overwrite:
        raise BayespatialError(
            f"{folder} already holds {listing(file.name for file in found)}. Pass another --out, "
            "or --overwrite to give up what is there."
        )


def _figures() -> ModuleType:
    import matplotlib

    matplotlib.use("Agg")
    from bayespatial.plots import style

    return style


def _write_curves(fits: Mapping[str, bsp.Fit], variables: list[str], path: Path) -> None:
    """The total effect of each variable, one curve a fit."""
    figures = _figures()
    panels = figures.panels(len(variables), "Total effects, with 95% intervals")
    for k, (variable, ax) in enumerate(zip(variables, panels)):
        for name, fit in fits.items():
            fit.plot_curve(variable, "total", ax=ax, label=name if k == 0 else None)
    figures.write_figure(panels[0].figure, path)


def _print_table(title: str, table: pd.DataFrame) -> None:
    from bayespatial.base.display import table_text

    print(f"\n{title}\n{table_text(table)}", flush=True)


def _demo(arguments: argparse.Namespace) -> None:
    folder = _folder(arguments.out)
    houses = bsp.datasets.lucas(1995)
    weights = bsp.Weights.sphere_of_influence(houses, coords=("east", "north"))
    model = bsp.Model(DEMO_FORMULA, houses, lag=weights)
    print(f"{model.acronym} on {len(houses):,} house sales in Lucas County, Ohio, 1995")
    print(DEMO_FORMULA, flush=True)
    fits = {"posterior": model.sample(seed=arguments.seed), "REML": model.estimate("reml")}
    _print_table("The posterior beside REML, with 95% intervals", bsp.side_by_side(fits))
    summary = fits["posterior"].summary()
    print(f"R-hat at most {summary.r_hat.max():.3f}; ESS at least {summary.ess_bulk.min():.0f}.")
    curved = model.spec.design.curved_variables
    impacts = fits["posterior"].impacts(["baths", *curved])
    _print_table("Average impacts on log(price), with 95% credible intervals", impacts)
    folder.mkdir(parents=True, exist_ok=True)
    paths = (folder / f"bayespatial_demo{f'_{k}' * (k > 1)}.png" for k in count(1))
    path = next(path for path in paths if arguments.overwrite or not os.path.lexists(path))
    _write_curves(fits, curved, path)
    print(f"\nWrote the effect curves to {path}")


def _fit(arguments: argparse.Namespace) -> None:
    given = vars(arguments)
    folder = None if arguments.out is None else _folder(arguments.out)
    if folder is not None:
        _check_outputs(folder, arguments)
    layout = ("sep", "decimal", "encoding", "header", "sheet", "layer")
    reading = {name: given[name] for name in layout}
    is_panel = arguments.time is not None
    if is_panel and arguments.id is None:
        raise BayespatialError("A panel needs --id too, with the column that holds its units.")
    data = bsp.read_table(arguments.data, id=None if is_panel else arguments.id, **reading)
    paths = {role: given[role] for role in ("lag", "error", "durbin") if given[role] is not None}
    if paths and arguments.id is None:
        raise BayespatialError(
            "Rows meet weights by id. Pass --id with the column of the data that holds the ids."
        )
    read = partial(bsp.Weights.read, normalize=arguments.normalize, values=arguments.values)
    files = {p: read(p, encoding=arguments.weights_encoding) for p in dict.fromkeys(paths.values())}
    names = ("family", "censor", "trials", "noise", "serial", "varying", "missing", "adjust")
    options = {name: given[name] for name in (*names, "robust", "cluster")}
    options |= {role: files[path] for role, path in paths.items()}
    options |= {"id": arguments.id, "time": arguments.time} if is_panel else {}
    model = bsp.Model(arguments.formula, data, **options)
    fit = model.sample(arguments.draws, seed=arguments.seed)
    print(fit)
    impacts, family = fit.impacts(), model.spec.family
    if len(impacts):
        on = f" on {family.mean_of(model.spec.response.label)}" * family.is_latent
        _print_table(f"Average impacts{on}, with 95% credible intervals", impacts)
    if len(impacts) and _has_lags(fit):
        title = "The same in the long run" + ", on the latent scale" * family.is_latent
        _print_table(title, fit.impacts(horizon="long", scale="latent"))
    if folder is not None:
        _check_outputs(folder, arguments)  # another run may have written there meanwhile
        print(f"\nWrote {', '.join(_write(fit, folder))} to {folder}")


def _has_lags(fit: bsp.Posterior) -> bool:
    return any(read.steps for read in fit.spec.reads.values())


def _write(fit: bsp.Posterior, folder: Path) -> list[str]:
    from bayespatial.base.text import write_csv

    impacts, curved = fit.impacts(), fit.spec.design.curved_variables
    folder.mkdir(parents=True, exist_ok=True)
    fit.save(folder / "fit.nc")
    for name in _OUTPUTS[3:]:  # an earlier model's must not pass for this one's
        (folder / name).unlink(missing_ok=True)
    write_csv(fit.summary().rename_axis("parameter"), folder / "summary.csv")
    write_csv(impacts, folder / "impacts.csv")
    if len(impacts):
        _figures().write_figure(fit.plot_impacts().figure, folder / "impacts.png")
    if _has_lags(fit):
        write_csv(fit.impacts(horizon="long", scale="latent"), folder / "long_run.csv")
    if curved:
        _write_curves({"posterior": fit}, curved, folder / "curves.png")
    return [name for name in _OUTPUTS if (folder / name).exists()]


def _show_warning(message: Warning, category: type[Warning], *place: str | int | None) -> None:
    print(f"bayespatial: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A file or a pipe gets UTF-8 on every system. A console may lack a name's letters.
            is_chosen = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=None if is_chosen else "utf-8", errors="backslashreplace")
    arguments = _parser().parse_args(argv)
    if argv is None:  # the process is ours, and would spend a sixth of a short run on sweeps
        gc.set_threshold(20_000)  # through what the libraries made as they were imported,
        atexit.register(gc.freeze)  # the last of them at its exit
    with warnings.catch_warnings():
        warnings.simplefilter("default", BayespatialWarning)
        warnings.showwarning = _show_warning  # type: ignore[assignment]
        try:
            with interruptible():
                arguments.run(arguments)
        except (BayespatialError, OSError, MemoryError) as error:
            print(f"bayespatial: error: {str(error) or 'Out of memory.'}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("bayespatial: interrupted", file=sys.stderr)
            return 130
    return 0
