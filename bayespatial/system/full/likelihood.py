"""The joint density of a row's responses: (I - Lambda) y = shift + scale * errors."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from bayespatial.base.arrays import Array, Values, blocks
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.base.foreign import PyMCModel
from bayespatial.noise.tails import student_log_density
from bayespatial.priors.parameter import free_values, start
from bayespatial.system.equation import feed_back
from bayespatial.system.full.form import StructuralForm, correlation_root, correlations, shocks
from bayespatial.system.structure import DIMS, SystemLikelihood

if TYPE_CHECKING:
    from bayespatial.system.full.modes import Modes
    from bayespatial.system.spec import SystemSpec

MOST_MISSED = 0.05  # of the weight, in modes that the chains did not visit


class Full(StructuralForm, SystemLikelihood):
    description = "full information"

    def __init__(self, spec: "SystemSpec") -> None:
        has_effects = any(e.design.absorbed for e in spec.equations)
        if has_effects or spec.lag:
            raise BayespatialError(
                f'likelihood="full" takes no {"fe()" if has_effects else "lag="}. Leave '
                f"likelihood= out{', or write C() in place of fe()' * has_effects}."
            )
        super().__init__(spec, spec.given_priors)
        self.priors, self.defaults = self.chooser.finished(), self.chooser.defaults
        self.dims = {name: [v.dim] for name, v in self.vectors.items() if v.dim}
        self.dims |= {"z": ["penalised_term"], "log_sigma": ["equation", "log_sigma_term"]}
        self.coords = {v.dim: v.labels or [] for v in self.vectors.values() if v.dim}
        self.coords |= {"penalised_term": self.basis, "log_sigma_term": spec.noise.names}
        self._y = np.column_stack([e.y for e in spec.equations])
        responses = [e.response for e in spec.equations]
        self._links = {
            (j, responses.index(variable)): columns
            for j, e in enumerate(spec.equations)
            for variable, columns in zip(e.endogenous, e.links(e.design))
        }

    def _by_row(self, b: list, log_sigma: Any, rows: slice, math: Any = np) -> list:
        """The shifts, the log scales and the entries of Lambda, each on a last axis."""

        def times(coefficients: Any, columns: Array) -> Any:
            used = np.flatnonzero(columns.any(axis=0))
            return math.dot(coefficients[..., used], np.ascontiguousarray(columns[:, used].T))

        shifts = [times(own, side.design.matrix(rows)) for own, side in zip(b, self.means)]
        links = [times(b[j], columns[rows]) for (j, _), columns in self._links.items()]
        for (j, k), link in zip(self._links, links):
            shifts[j] = shifts[j] - link * self._y[rows, k]
        scales = [times(log_sigma[..., j, :], self.spec.noise.matrix(rows)) for j in range(len(b))]
        return [math.stack(own, axis=-1) for own in (shifts, scales, links or scales)]

    def _log_density(self, y: Any, *parameters: Any, math: Any = np) -> Any:
        shift, log_scale, entries, partial, nu = parameters
        size, links = len(self.means), {cell: entries[..., c] for c, cell in enumerate(self._links)}
        root, errors = correlation_root(partial, size), list[Any]()
        for j, row in enumerate(root):
            fed = sum(link * y[..., k] for (i, k), link in links.items() if i == j)
            error = (y[..., j] - shift[..., j] - fed) * math.exp(-log_scale[..., j])
            errors.append((error - sum(a * b for a, b in zip(row, errors))) / row[-1])

        @cache
        def minor(columns: tuple[int, ...]) -> Any:
            """Of I - Lambda. The expansion skips the absent links."""
            j, total = size - len(columns), 0.0 if columns else 1.0
            for position, k in enumerate(columns):
                if k == j or (j, k) in links:
                    rest = (-1) ** position * minor(columns[:position] + columns[position + 1 :])
                    total = total + (rest if k == j else -links[j, k] * rest)
            return total

        out = math.log(abs(minor(tuple(range(size))))) - log_scale.sum(axis=-1)
        out -= sum(math.log(row[-1]) for row in root)
        tails: list[Any] = [nu if self.spec.student else None, size, *[math] * (math is not np)]
        distance: Any = sum(error**2 for error in errors)
        return out + student_log_density(distance, *tails)

    def _random(self, *parameters: Array, rng: np.random.Generator, size: Any = None) -> Array:
        shift, log_scale, entries, partial, nu = parameters
        shape, m = shift.shape[:-1] if size is None else tuple(size), len(self.means)
        errors = shocks(correlation_root(partial, m), nu if self.spec.student else None, shape, rng)
        links = np.zeros((*shape, m, m))
        for c, (j, k) in enumerate(self._links):
            links[..., j, k] = entries[..., c]
        return feed_back(links, shift + np.exp(log_scale) * errors)

    def graph(self) -> PyMCModel:
        import pymc as pm
        import pytensor.tensor as pt

        from bayespatial.graph.variables import variable

        coords = {**self.structure.coords, **self.coords, "row": list(range(len(self._y)))}
        with pm.Model(model=None, coords={d: own for d, own in coords.items() if own}) as model:
            free = {name: variable(vector) for name, vector in self.vectors.items()}
            free |= {"z": pm.Normal("z", dims=self.dims["z"])} if self.basis else {}
            every, size = self.coefficients(free, pt), len(self.means)
            b, log_sigma = every[:size], pt.stack(every[size:])
            found = {n: x[0] for n, x in self.structure.named(pt.concatenate(b)[None]).items()}
            found["sigma"] = pt.exp(pt.dot(log_sigma, self.spec.noise.matrix().mean(axis=0)))
            if size > 1:
                found["corr"] = pt.stack(correlations(correlation_root(free["partial"], size)))
            for name, value in (found | {"log_sigma": log_sigma}).items():
                pm.Deterministic(name, value, dims={**DIMS, **self.dims}[name])
            pm.CustomDist(
                "y",
                *self._by_row(b, log_sigma, slice(None), pt),
                free.get("partial", np.zeros(1)),
                free.get("nu", 1.0),
                logp=lambda *given: self._log_density(*given, math=pt),
                random=self._random,
                signature="(m),(m),(l),(p),()->(m)",
                observed=self._y,
                dims=DIMS["y"],
            )
        return model

    @cached_property
    def modes(self) -> "Modes":
        from bayespatial.system.full.modes import Modes  # scipy.stats is slow to import

        return Modes(self.spec.equations, self.priors)

    def start(self, seed: int) -> Values:
        """In the mode that has most of the weight. Chains must start there without jitter."""
        point, rng = self.modes.best()[None], np.random.default_rng(seed)
        errors, covariance = self._y @ self.modes.operators(point)[0].T, self.modes.fitted(point)[1]
        sds, fixed = np.sqrt(np.diag(covariance[0])), []
        for e, side, error in zip(self.spec.equations, self.means, errors.T):
            exogenous = e.exogenous_matrix(e.constant)
            mean = e.y - error + exogenous @ np.linalg.lstsq(exogenous, error)[0]
            columns = side.design.matrix() @ side.expansion[side.fixed].T
            fixed.append(np.linalg.lstsq(columns, mean)[0])
        fixed += [np.log(sd) * np.eye(side.fixed.sum())[0] for sd, side in zip(sds, self.scales)]
        root = np.linalg.cholesky(covariance[0] / np.outer(sds, sds))
        pairs = combinations(range(len(root)), 2)
        partial = [(1 + root[j, k] / np.linalg.norm(root[j, k:])) / 2 for k, j in pairs]
        # nutpie refuses a start where any slope is exactly 0.
        nudge = 1e-3 * self.vectors["fixed"].unit * rng.standard_normal(self.is_fixed.sum())
        found = {"fixed": np.concatenate(fixed) + nudge, "partial": np.array(partial)}
        vectors = [replace(v, start=found.get(name, v.start)) for name, v in self.vectors.items()]
        out = free_values(vectors, {vector.name: start(vector) for vector in vectors})
        return out | ({"z": 0.01 * rng.standard_normal(len(self.basis))} if self.basis else {})

    def completed(self, values: Values) -> Values:
        return values

    def cautions(self, values: Values) -> list[str]:
        if not self._links:
            return []
        b = self.structure.coefficients(values)
        draws = np.column_stack([b[j] @ own.mean(axis=0) for (j, _), own in self._links.items()])
        missed = self.modes.missed(draws)
        if (share := len(missed) / len(self.modes.particles)) <= MOST_MISSED:
            return []
        other = missed[np.argmax(self.modes.fitted(missed)[0])]
        where = listing(f"{label} = {x:.2g}" for label, x in zip(self.modes.labels, other))
        return [
            f"The data cannot tell which equation is which: about {share:.0%} of the full "
            f"likelihood's weight lies in a second mode, as at {where}. The draws are of the "
            "largest mode alone, so the intervals are too narrow. Use the default likelihood."
        ]

    def _parameters(self, values: Values) -> Iterator[tuple[slice, list[Array]]]:
        b = self.structure.coefficients(values)
        rest = [values.get(name, np.ones(1))[:, None] for name in ("partial", "nu")]
        for rows in blocks(len(self._y), len(b[0]) * len(b) ** 2):
            yield rows, [*self._by_row(b, values["log_sigma"], rows), *rest]

    def log_densities(self, values: Values) -> Iterator[Array]:
        return (self._log_density(self._y[rows], *own) for rows, own in self._parameters(values))

    def replicated(self, values: Values, rng: np.random.Generator) -> Array:
        return np.hstack([self._random(*own, rng=rng) for _, own in self._parameters(values)])

    def normal_links(self, values: Values) -> dict[str, tuple[Array, float, float]]:
        out = {}
        for e, side, b in zip(self.spec.equations, self.means, self.structure.coefficients(values)):
            for j in np.flatnonzero(side.fixed & e.endogenous_columns(e.design)):
                if (prior := self.priors[name := side.prefix + side.names[j]]).family == "Normal":
                    out[name] = b[:, j], prior.parameters["mu"], prior.parameters["sigma"]
        return out
