"""The joint likelihood: its priors, its chains, and what is reported of its draws."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, Values, blocks
from bayespatial.base.draws import WORKING, Draws, n_draws, take, with_working
from bayespatial.base.foreign import PyMCModel
from bayespatial.base.parallel import generator, parallel_map
from bayespatial.base.progress import Progress, tracked
from bayespatial.gaussian.covariance import Clusters
from bayespatial.priors.chooser import PriorChooser, Priors
from bayespatial.priors.coefficients import slope_names
from bayespatial.priors.parameter import Parameter, free_values, start
from bayespatial.priors.prior import Prior
from bayespatial.samplers import convergence, loop
from bayespatial.samplers.run import Run
from bayespatial.system.joint import densities
from bayespatial.system.joint.core import Core
from bayespatial.system.joint.form import ReducedForm
from bayespatial.system.joint.gibbs import Chain
from bayespatial.system.joint.levels import LINK_SD
from bayespatial.system.joint.robust import ClusterMap
from bayespatial.system.structure import Structure, SystemLikelihood

if TYPE_CHECKING:
    from bayespatial.system.spec import SystemSpec

_VECTORS = "level", "phi", "size", "size_unit", "chi_square", "score", "other", "cross", "spread"
_MATRICES = "effect", "log_scale", "kappa", "precision"
_TYPICAL_ROWS = 200  # from which the errors' scales and correlations are found


def _advanced(
    task: tuple[Chain, int, int, int], progress: Progress | None
) -> tuple[Chain, list[Values]]:
    chain, tune, draws, thin = task
    chain.tune(tune)
    kept, step = list[Values](), 0
    while len(kept) < draws:
        for values in chain.sweep():
            kept += [values] * ((step := step + 1) % thin == 0)
            progress() if progress else None
    return chain, kept[:draws]


def _unsettled(draws: Draws) -> list[str]:
    """What is reported beside the coefficients is held to a looser standard."""
    names = [name for name in ("tau", "sigma", "corr", "nu") if name in draws.values]
    others = np.column_stack([draws.values[name] for name in names])
    table = convergence.diagnostics(draws.by_chain(others), list(map(str, range(others.shape[1]))))
    is_settled = (table["r_hat"] <= convergence.MOST_NUISANCE_R_HAT).all()
    return [] if is_settled else ["The chains disagree about a tau or about the errors."]


class _Chains(loop.Kernel):
    """Its points count the draws, which it holds by name."""

    least_share = 0.0

    def __init__(self, chains: list[Chain], tune: int, n_jobs: int | None) -> None:
        self._chains, self._tune, self._n_jobs, self._thin = chains, tune, n_jobs, 1
        self.kept: list[list[Values]] = [[] for _ in chains]

    def adapt(self) -> None:
        """Nothing is left to tune."""

    def advance(self, chains: int, draws: int, thin: int) -> loop.Chains:
        self.kept = [kept[:: max(thin // self._thin, 1)] for kept in self.kept]
        wanted, self._thin = draws - len(self.kept[0]), thin
        tasks = [(chain, self._tune, wanted, thin) for chain in self._chains]
        with Progress("Sampling", chains * wanted * thin) as progress:
            task = partial(_advanced, progress=progress if self._n_jobs in (None, 1) else None)
            found = parallel_map(task, tasks, self._n_jobs, "Chains")
        self._chains, self._tune = [chain for chain, _ in found], 0
        self.kept = [old + new for old, (_, new) in zip(self.kept, found)]
        return loop.Chains(np.zeros((chains, draws, 0)), {}, {})


class Joint(SystemLikelihood):
    description = "joint: the reduced form, which only the instruments restrict"

    def __init__(self, spec: "SystemSpec") -> None:
        self.structure, chooser = Structure(spec.equations), PriorChooser(spec.given_priors)
        self.form = form = ReducedForm(spec, self.structure, chooser)
        self.link = self._links(chooser)
        self._clusters = [Clusters(g.codes) for g in spec.groupings] if spec.is_robust else []
        self._factors, self._rhos = dict[tuple[str, int], Prior](), list[Prior]()
        self._on_levels = self._given_coefficients(chooser)
        for columns in form.responses.columns if form.space else []:
            usual = Prior("Uniform", -form.space.weights.bound, form.space.weights.bound)  # type: ignore[union-attr]
            self._rhos.append(chooser.choose(f"{columns.equation.name}: rho", usual, "rho"))
            self._factors["rho", spec.equations.index(columns.equation)] = self._rhos[-1]
        chosen = {name: p for name, p in chooser.finished().items() if p.family != "unset"}
        first = [
            name for name in chosen if name in (self.link.labels or []) or name.endswith(": rho")
        ]
        self.priors, self.defaults = (
            Priors({name: chosen[name] for name in (*first, *chosen)}),
            chooser.defaults,
        )
        axes = dict.fromkeys(_VECTORS, 1) | dict.fromkeys(_MATRICES, 2)
        self.dims = {name: [f"{name}_dim_{k}" for k in range(size)] for name, size in axes.items()}
        self.dims["link"], self.coords = ["cross_effect"], {"cross_effect": self.link.labels or []}
        kinds = {p.family for p in self.link.priors} | {p.family for p in self._on_levels.values()}
        self.has_gibbs = (
            kinds <= {"Normal"}
            and len(self._factors) == len(self._on_levels) + len(self._rhos)
            and all(prior.family in ("Normal", "Uniform") for prior in self._rhos)
            and not form.odd_sizes
            and not (form.errors.nu and form.errors.nu.priors[0].family != "Gamma")
        )

    @staticmethod
    def _chosen(chooser: PriorChooser, equation: str, term: str, default: Prior) -> Prior:
        name, others = f"{equation}: {term}", [*slope_names(f"{equation}: beta", term), "beta"]
        return chooser.choose(name, default, f"beta[{name}]", *others * (term != "Intercept"))

    def _links(self, chooser: PriorChooser) -> Parameter:
        """Each is an average over the rows."""
        responses, labels, priors, starts = self.form.responses, [], [], []
        for columns, source in (
            (c, source) for c in responses.columns for source in sorted(c.slopes)
        ):
            ratio, term = (
                responses.unit[columns.at] / responses.unit[source],
                columns.name_of_link(source),
            )
            default = Prior("Normal", 0, LINK_SD * ratio)
            priors.append(self._chosen(chooser, columns.equation.name, term, default))
            labels.append(f"{columns.equation.name}: {term}")
            starts.append(self.form.guess[columns.at, source] * ratio)
        units = np.array([0.1 * responses.unit[a] / responses.unit[b] for a, b in responses.links])
        return Parameter("link", priors, np.array(starts), "cross_effect", labels, unit=units)

    def _given_coefficients(self, chooser: PriorChooser) -> dict[tuple[int, int], Prior]:
        """The other coefficients follow from the reduced form's, so a prior on one is a factor."""
        out, places, unset = {}, self.structure.coords["coefficient"], Prior._opaque("unset")
        for columns in self.form.responses.columns:
            name, design = columns.equation.name, columns.equation.design
            curves = {
                n
                for b, at in design
                if b.is_smooth and not getattr(b, "by", None)
                for n in design.names[at]
            }
            for j in np.flatnonzero(design.unpenalised & ~columns.line):
                if (label := f"{name}: {design.names[j]}") in (self.link.labels or []):
                    continue
                if design.names[j] in curves:  # "beta" does not name the line of a smooth
                    prior = chooser.choose(label, unset, f"beta[{label}]")
                else:
                    prior = self._chosen(chooser, name, design.names[j], unset)
                if prior.family != "unset":
                    self._factors["beta", pd.Index(places).get_loc(label)] = prior
                    if j in columns.levels:
                        out[columns.at, int(np.searchsorted(columns.levels, j))] = prior
        return out

    def graph(self) -> PyMCModel:
        from bayespatial.system.joint.graph import graph

        return graph(self.form, self.link, self._factors, self._map)

    @cached_property
    def _core(self) -> Core:
        return Core(self.form, self.link, self._rhos, self._on_levels)

    @cached_property
    def _usual_core(self) -> Core:
        """Under priors that the Gibbs sampler can take."""
        form, link = self.form, self.link
        pairs = zip(start(link), np.ravel(link.unit)) if link.priors else []
        usual = replace(link, priors=[Prior("Normal", centre, 10 * unit) for centre, unit in pairs])
        bound = form.space.weights.bound if form.space else 1.0
        return Core(form, usual, [Prior("Uniform", -bound, bound)] * len(self._rhos), {})

    @cached_property
    def _map(self) -> ClusterMap | None:
        if not self._clusters:
            return None
        return ClusterMap(
            self._core if self.has_gibbs else self._usual_core, self.link, self._clusters
        )

    def start(self, seed: int) -> Values:
        """A draw of a short chain."""
        form, link, core = self.form, self.link, self._usual_core
        (found,) = _advanced((Chain(form, core, generator(seed)), 20, 1, 1), None)[1]
        if link.priors:
            found |= free_values([link], {"link": start(replace(link, start=found.pop("link")))})
        return {name: value for name, value in found.items() if name not in ("size", "nu")}

    def gibbs(self, seed: int, thin: int | None, n_jobs: int | None, **options: Any) -> Run:
        count, draws = options["chains"], options["draws"]
        chains = [Chain(self.form, self._core, rng) for rng in generator(seed).spawn(count)]
        kernel = _Chains(chains, options["tune"], n_jobs)

        def finish(found: loop.Chains) -> Run:
            every = [draw for kept in kernel.kept for draw in kept]
            values = {name: np.array([draw[name] for draw in every]) for name in every[0]}
            run = Run(Draws(self.completed(values), count), {}, {"thin": thin})
            main = pd.DataFrame(self.structure.averages(run.draws.values))
            main = main.join(pd.DataFrame(run.draws.values.get("rho")))
            run.diagnostics = convergence.diagnostics(
                run.draws.by_chain(main.to_numpy()), list(main)
            )
            run.problems = convergence.problems(run.diagnostics) or _unsettled(run.draws)
            return run

        return (
            finish(kernel.advance(count, draws, thin))
            if thin
            else loop.run(kernel, finish, count, draws)[0]
        )

    def completed(self, values: Values) -> Values:
        values = {name: value for name, value in values.items() if not name.endswith(WORKING)}
        values = values | self.form.structural(values)
        if self._map:
            values = with_working(values, self.form.structural(self._map(values)))
        every = self.structure.coefficients(values)
        return values | self._taus(every) | self._errors(values, every)

    def _taus(self, every: list[Array]) -> Values:
        """The root mean square of each term over the rows, for each unit of what it multiplies."""
        columns, roles = [], {c.equation: c for c in self.form.responses.columns}
        for equation, b in zip(self.structure.equations, every):
            design = equation.design
            for block, where in (pair for pair in design if pair[0].is_smooth):
                which = np.r_[where][(~design.unpenalised | roles[equation].line)[where]]
                part = design.matrix()[:, which]
                squares = ((b[:, which] @ (part.T @ part)) * b[:, which]).sum(axis=1) / design.n
                columns += [np.sqrt(squares) / block.size_unit] * len(block.penalty_names)
        return {"tau": np.column_stack(columns)} if columns else {}

    def _errors(self, values: Values, every: list[Array]) -> Values:
        """The structural errors are (I - Lambda) times the reduced form's, row by row."""
        responses, size = self.form.responses, len(every)
        rows = np.unique(np.linspace(0, responses.n - 1, _TYPICAL_ROWS).astype(int))
        roles, (first, second) = (
            {c.equation: c for c in responses.columns},
            np.triu_indices(size, 1),
        )
        sigma, corr = np.empty((n_draws(values), size)), np.empty((n_draws(values), len(first)))
        for run in blocks(len(sigma), len(rows) * responses.size**2, 2**19):
            kept = np.zeros((len(sigma[run]), len(rows), size, responses.size))
            for j, (equation, b) in enumerate(zip(self.structure.equations, every)):
                kept[..., j, roles[equation].at] = 1.0
                for source, slopes in roles[equation].slopes.items():
                    kept[..., j, source] = -b[run] @ slopes[rows].T
            roots, whitening = (
                kept * responses.unit,
                self.form.errors.whitening(take(values, run), rows),
            )
            for k in reversed(range(responses.size)):  # times the inverse of that triangle
                roots[..., k] /= whitening[..., None, k, k]
                roots[..., :k] -= roots[..., [k]] * whitening[..., None, k, :k]
            sds = np.sqrt(np.einsum("...k,...k", roots, roots))
            sigma[run], roots = np.exp(np.log(sds).mean(axis=1)), roots / sds[..., None]
            corr[run] = (roots[:, :, first] * roots[:, :, second]).sum(axis=-1).mean(axis=1)
        return {"sigma": sigma} | ({"corr": corr} if size > 1 else {})

    def _each(self, values: Values, stage: str) -> Iterator[Values]:
        own = {name: value for name, value in values.items() if name not in ("beta", "u")}
        return (
            take(own, slice(j, j + 1)) for j in tracked(stage, range(n_draws(own)), n_draws(own))
        )

    def log_densities(self, values: Values) -> Iterator[Array]:
        rng = generator(0)
        each = self._each(values, "Leaving one out")
        out = np.array([densities.row_densities(self.form, one, rng) for one in each], np.float32)
        return (out[:, rows].astype(float) for rows in blocks(out.shape[1], len(out)))

    def replicated(self, values: Values, rng: np.random.Generator) -> Array:
        each = (
            densities.replicate(self.form, one, rng) for one in self._each(values, "Replicating")
        )
        return np.array([y[:, : len(self.structure.equations)] for y in each])

    def normal_links(self, values: Values) -> dict[str, tuple[Array, float, float]]:
        each = zip(self.link.labels or [], self.link.priors, values.get("link", np.zeros(0)).T)
        return {n: (x, *p.parameters.values()) for n, p, x in each if p.family == "Normal"}  # type: ignore[misc]
