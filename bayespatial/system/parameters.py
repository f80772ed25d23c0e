"""A system's parameters as a few named vectors, with the user's priors or the defaults."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from bayespatial.base.arrays import Array, ArrayLike, Values
from bayespatial.base.errors import count
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.parameter import POSITIVE, Parameter, free_values, whole_values
from bayespatial.priors.prior import Prior
from bayespatial.system.equation import Equation
from bayespatial.system.factors import Factor
from bayespatial.system.predictor import Predictor

LKJ_ETA = 2.0
DIMS = {
    "beta": ["coefficient"],
    "u": ["basis"],
    "tau": ["smoothing"],
    "nu": ["errors"],
    "partial": ["pair"],
}


class Parameters:
    """`beta` holds the unpenalised coefficients of every predictor, and `u` the penalised ones."""

    def __init__(
        self, factors: list[Factor], equations: list[Equation], full: bool, priors: PriorChooser
    ) -> None:
        self.factors, self.full = factors, full
        self.predictors = [p for factor in self.factors for p in factor.predictors]
        every = [r for factor in self.factors for r in factor.regressions]
        self.structural = [next(r for r in every if r.equation is e) for e in equations]
        self._chooser = priors
        self.conjugate = priors.keeps_families and not full  # whether Gibbs steps can take them
        self.vectors = {"beta": self._fixed(), "tau": self._smoothing()}
        if factors[0].student:
            labels = [f"{factor.name}: nu" for factor in factors]
            self.vectors["nu"] = self._vector("nu", labels, [10.0] * len(labels), POSITIVE)
        if self.full and len(self.structural) > 1:
            self.vectors["partial"] = self._correlations()
        self.priors = self._chooser.finished()
        self.coords = {DIMS[name][0]: vector.labels or [] for name, vector in self.vectors.items()}
        basis = [p.names[j] for p in self.predictors for j in np.flatnonzero(~p.fixed)]
        self.coords["basis"] = basis

    def position(self, factor: Factor) -> int:
        return next(f for f, other in enumerate(self.factors) if other is factor)

    def pairs_apart(self) -> list[tuple[str, str]]:
        """The pairs of equations that lie in different factors, in the system's order."""
        home = {r.mean.prefix: f for f in self.factors for r in f.regressions if r.equation}
        names = [r.mean.prefix for r in self.structural]
        return [(a, b) for a, b in combinations(names, 2) if home[a] is not home[b]]

    def _vector(
        self, name: str, labels: list[str], start: ArrayLike, bounds: tuple[float, float]
    ) -> Parameter:
        priors = [self._chooser.chosen[label] for label in labels]
        return Parameter(name, priors, np.array(start), DIMS[name][0], labels, bounds)

    def _fixed(self) -> Parameter:
        cells = [(p, int(j)) for p in self.predictors for j in np.flatnonzero(p.fixed)]
        labels, units = [p.names[j] for p, j in cells], [p.sd[j] / 10 for p, j in cells]
        vector = self._vector(
            "beta", labels, [p.prior_mean[j] for p, j in cells], (-np.inf, np.inf)
        )
        return replace(vector, name="fixed", unit=np.array(units))

    def _smoothing(self) -> Parameter:
        labels = [name for p in self.predictors for name in p.tau_names]
        start = [scale / 4 for p in self.predictors for scale in p.tau_scale]
        return self._vector("tau", labels, start, bounds=POSITIVE)

    def _correlations(self) -> Parameter:
        """Beta priors on a vine's partial correlations are LKJ (Lewandowski et al. 2009)."""
        names, labels = [r.mean.prefix for r in self.structural], []
        for k, j in combinations(range(len(names)), 2):
            given = f" | {', '.join(names[:k])}" if k else ""
            labels.append(f"(1 + corr[{names[k]}, {names[j]}{given}]) / 2")
            shape = LKJ_ETA + (len(names) - 2 - k) / 2
            self._chooser.choose(labels[-1], Prior("Beta", shape, shape))
        return self._vector("partial", labels, [0.5] * len(labels), bounds=(0.0, 1.0))

    def spans(self) -> Iterator[tuple[Predictor, slice, slice, slice]]:
        """Where each predictor stands in beta, u and tau."""
        edges = np.zeros(3, dtype=int)
        for p in self.predictors:
            ends = edges + [p.fixed.sum(), (~p.fixed).sum(), len(p.tau_scale)]
            beta, u, tau = (slice(int(a), int(b)) for a, b in zip(edges, ends))
            yield p, beta, u, tau
            edges = ends

    def pack(self, coefficients: list[Array], tau: list[Array]) -> Values:
        """From each predictor's own arrays, whose intercepts hold at the regressors' means."""
        pairs = list(zip(self.predictors, coefficients))
        return {
            "beta": np.concatenate([p.uncentred(c)[..., p.fixed] for p, c in pairs], axis=-1),
            "u": np.concatenate([c[..., ~p.fixed] for p, c in pairs], axis=-1),
            "tau": np.concatenate(tau, axis=-1),
        }

    def coefficients(self, values: Values, predictor: Predictor) -> Array:
        """One predictor's coefficients, as `pack` takes them."""
        _, beta, u, _ = next(span for span in self.spans() if span[0] is predictor)
        out = np.empty((*values["beta"].shape[:-1], predictor.size))
        out[..., predictor.fixed] = values["beta"][..., beta]
        out[..., ~predictor.fixed] = values["u"][..., u]
        return predictor.uncentred(out, -1)

    def _inherit(self, theta: dict[Predictor, Array], sign: int) -> None:
        for factor in self.factors:
            means = [r.mean for r in factor.regressions]
            theta |= zip(means, factor.inheriting([theta[p] for p in means], sign))

    def from_free(self, values: Values) -> Values:
        """`beta` and `u` as they follow from the graph's free variables. It undoes `free`."""
        fixed, theta = whole_values([self.vectors["beta"]], values)["fixed"], {}
        taus = values.get("tau", fixed[:, :0])
        for p, beta, u, tau in self.spans():
            theta[p] = np.empty((len(fixed), p.size))
            theta[p][:, p.fixed] = fixed[:, beta]
            if len(p.tau_scale):
                roots = np.sqrt(p.precision_at(taus[:, tau]))
                theta[p][:, ~p.fixed] = values["z"][:, u] / roots[:, ~p.fixed]
        self._inherit(theta, 1)
        return values | self.pack(list(theta.values()), [taus])

    def free(self, values: Values) -> Values:
        """Draws under the names of the graph's free variables."""
        theta = {p: self.coefficients(values, p) for p in self.predictors}
        self._inherit(theta, -1)
        fixed = np.hstack([own[:, p.fixed] for p, own in theta.items()])
        out = free_values([v for v in self.vectors.values() if v.labels], values | {"fixed": fixed})
        if self.coords["basis"]:
            roots = (
                np.sqrt(p.precision_at(values["tau"][:, tau])) for p, _, _, tau in self.spans()
            )
            out["z"] = np.hstack([(theta[p] * root)[:, ~p.fixed] for p, root in zip(theta, roots)])
        return out

    def outline(self) -> str:
        """The priors of the equations' own unpenalised coefficients, and a count of the rest."""
        shown = [r.mean.names[j] for r in self.structural for j in np.flatnonzero(r.mean.fixed)]
        defaults = self._chooser.defaults
        shown += [n for n in self.priors if n not in shown and n not in defaults]
        lines = [f"{name} ~ {self.priors[name]}" for name in shown]
        others = count(len(self.priors) - len(shown), "other")
        return "\n".join([*lines, f"and {others}: see .priors"])


def corr_label(first: str, second: str) -> str:
    return f"corr[{first}, {second}]"


def correlation_root(partial: list, size: int) -> list[list]:
    """The lower Cholesky factor from (1 + partial correlations) / 2, for arrays or tensors."""
    found = dict(zip(combinations(range(size), 2), partial))
    root: list[list] = []
    for j in range(size):
        row, left = [], 1.0
        for k in range(j):
            row.append((2 * found[k, j] - 1) * left)
            left = left * (1 - (2 * found[k, j] - 1) ** 2) ** 0.5
        root.append([*row, left])
    return root


def whitened(errors: list, root: list[list]) -> list:
    """root^-1 errors, by forward substitution."""
    out: list = []
    for error, row in zip(errors, root):
        out.append((error - sum(entry * done for entry, done in zip(row, out))) / row[-1])
    return out
