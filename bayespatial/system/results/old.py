"""The variables of `Structure`, from draws of a system's `Parameters`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import WORKING, Draws, n_draws
from bayespatial.base.foreign import Container
from bayespatial.base.parallel import spawn_seeds
from bayespatial.samplers.run import Run
from bayespatial.system.densities import error_summaries, replicated, row_densities
from bayespatial.system.parameters import DIMS, Parameters
from bayespatial.system.sampling.coupling import coupled
from bayespatial.system.spec import SystemSpec
from bayespatial.system.structure import Structure

_OLD = "factors_"


def structural(spec: SystemSpec, parameters: Parameters, values: Values, seed: int) -> Values:
    values = {"u": np.empty((n_draws(values), 0))} | values
    structure, means = Structure(spec.equations), [r.mean for r in parameters.structural]
    every = [m.in_design(m.uncentred(parameters.coefficients(values, m))) for m in means]
    with numerical_work():
        errors = np.array(list(error_summaries(parameters, values, seed).values())).T
    out = structure.named(np.hstack(every))
    out |= {"sigma": errors[:, : len(means)], "corr": errors[:, len(means) :]}
    if taus := structure.coords["smoothing"]:
        out["tau"] = values["tau"][:, [parameters.coords["smoothing"].index(t) for t in taus]]
    return out | {name: values[name] for name in values.keys() & {"nu"}}


def draws_of(spec: SystemSpec, draws: Draws, seed: int) -> Draws:
    if "sigma" in draws.values:
        return draws
    parameters, apart = spec.parameters, draws.values
    out = structural(spec, parameters, apart, seed)
    if spec.is_coupled:
        apart = parameters.from_free(apart)
        out |= {n + WORKING: v for n, v in structural(spec, parameters, apart, seed).items()}
    return replace(draws, values=out | {_OLD + name: v for name, v in apart.items()})


def container(spec: SystemSpec, run: Run, y: Array) -> Container:
    coords = spec.parameters.coords | {"equation": [e.name for e in spec.equations]}
    values = {"u": np.empty((len(run.draws), 0))} | run.draws.values
    drawn = run.draws.values | spec.parameters.free(values)
    if spec.is_coupled:
        with numerical_work():
            drawn |= coupled(spec.parameters, values, spawn_seeds(run.info["seed"], 1)[0])
    dims = DIMS | {"fixed": DIMS["beta"], "z": DIMS["u"], "y": ["row", "equation"]}
    return replace(run, draws=Draws(drawn, run.draws.chains)).container(y, dims, coords)


def likelihood_of(spec: Any, values: Values) -> Any:
    return _Factors(spec.parameters) if _OLD + "beta" in values else spec.likelihood


class _Factors:
    def __init__(self, parameters: Parameters) -> None:
        self.parameters, self.priors = parameters, parameters.priors
        self.defaults = parameters._chooser.defaults

    def _values(self, values: Values) -> Values:
        old = {n.removeprefix(_OLD): v for n, v in values.items() if n.startswith(_OLD)}
        return {"u": np.empty((n_draws(old), 0))} | old

    def log_densities(self, values: Values) -> Iterator[Array]:
        parts = row_densities(self.parameters, Draws(self._values(values)))
        yield np.asarray(sum(w * np.concatenate(list(part), axis=-1) for w, part in parts))[0]

    def replicated(self, values: Values, rng: np.random.Generator) -> Array:
        return replicated(self.parameters, self._values(values), rng)

    def normal_links(self, values: Values) -> dict[str, tuple[Array, float, float]]:
        out, labels = {}, self.parameters.coords["coefficient"]
        for mean in (r.mean for r in self.parameters.structural):
            parts = zip(mean.parts, mean.spans)
            links = [s for p, s in parts if p.role == "link" and p.where is not None]
            for j in (j for s in links for j in range(s.start, s.stop) if mean.fixed[j]):
                if self.priors[name := mean.names[j]].family == "Normal":
                    draws = values[_OLD + "beta"][:, labels.index(name)]
                    out[name] = draws, mean.prior_mean[j], mean.sd[j]
        return out
