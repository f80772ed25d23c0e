"""The priors of the structural form, which the full likelihood and simulations share."""

from collections.abc import Collection, Mapping
from copy import copy
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from bayespatial.base.arrays import Array, spans
from bayespatial.equation.regression import COEFFICIENT_SDS, Regression
from bayespatial.noise.tails import default_tails
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.parameter import POSITIVE, Parameter
from bayespatial.priors.prior import Prior
from bayespatial.system.structure import Structure
from bayespatial.terms.block import Block
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.smooth import Smooth

if TYPE_CHECKING:
    from bayespatial.system.spec import SystemSpec

LKJ_ETA = 2.0
LINK_SDS = 2.5  # of a cross-effect's prior, as under the default likelihood
LOG_SCALE_SPREAD = 0.2  # which gives the log scale's slopes the prior that they have in a Model


class _Chooser(PriorChooser):
    def choose(self, name: str, default: Prior, *others: str, **more: Any) -> Prior:  # type: ignore[override]
        """A prior for "tau" or "beta" reaches every equation, but "beta" not its log scale."""
        kind = others[-1].rpartition(": ")[2] if others else ""
        if kind == "beta" and ": log_sigma: " not in name:
            others = (f"beta[{name}]", *others, kind)
        return super().choose(name, default, *others, *["tau"] * (kind == "tau"), **more)


def random_walk(levels: int) -> Array:
    """From independent steps to centred effects of ordered levels, of variance 1 on average."""
    walk = np.tri(levels, levels - 1, -1)
    walk -= walk.mean(axis=0)
    return walk / np.sqrt((walk**2).sum() / levels)


class Side(Regression):
    """A right-hand side. `expansion` turns coefficients as the priors have them into the design's.

    The priors have the intercept at the regressors' means, and ordered effects as their steps.
    """

    def __init__(
        self,
        name: str,
        design: Design,
        response: Array,
        spread: float,
        priors: PriorChooser,
        ordered: Collection[Expression],
        endogenous: Collection[Expression] = (),
    ) -> None:
        self._endogenous = set(endogenous)
        super().__init__(design, response, spread, priors, prefix=f"{name}: ", tag=f"{name}: ")
        self.expansion = np.eye(self.size)
        for block, where in design:
            is_effect = isinstance(block, Smooth) and block.function == "re"
            if is_effect and block.moderators[0] in ordered:  # type: ignore[attr-defined]
                levels = np.arange(self.size)[where][~design.unpenalised[where]]
                steps = np.c_[np.zeros(len(levels)), random_walk(len(levels))]
                self.expansion[np.ix_(levels, levels)] = steps.T
        if self.intercept is not None:
            centres = np.where(np.arange(self.size) == self.intercept, 0.0, self.means)
            self.expansion[:, self.intercept] -= self.expansion @ centres

    def _typical_sds(self, block: Block, grid: Array) -> Array:
        is_link = not self._endogenous.isdisjoint(block.expressions)
        return super()._typical_sds(block, grid) * (COEFFICIENT_SDS / LINK_SDS if is_link else 1)

    def _add_block(self, block: Block, columns: Array) -> None:
        """A coefficient's whole variation is penalised, so that tau = 0 makes it constant."""
        if isinstance(block, Smooth) and block.by is not None:
            variances = block.function_columns(self.design.frame).var(axis=0)
            line = ~block.penalties.any(axis=0) & (variances > 1e-12)
            block = copy(block)
            block.penalties = np.where(
                line, variances * line.sum() / len(block.penalties), block.penalties
            )
            # All the slopes together vary about as much as the response does.
            varying = sum(other.by is not None for other in self.design.smooths)
            block.size_unit *= np.sqrt(max(varying, 4))
        super()._add_block(block, columns)


class StructuralForm:
    """`vectors` are its parameters, but for `z`, the penalised coefficients over their sds."""

    def __init__(self, spec: "SystemSpec", given: Mapping[str, Prior]) -> None:
        self.spec, self.structure = spec, Structure(spec.equations)
        self.chooser = priors = _Chooser(given)
        names, ordered = [e.name for e in spec.equations], spec.ordered
        self.means, self.scales = [], []
        for e in spec.equations:
            spread = e.design.within(e.y).std()
            self.means.append(Side(e.name, e.design, e.y, spread, priors, ordered, e.endogenous))
            level, label = np.log([spread]), f"{e.name}: log_sigma"
            self.scales.append(Side(label, spec.noise, level, LOG_SCALE_SPREAD, priors, ordered))
        self.sides = self.means + self.scales
        self.spans = spans(side.size for side in self.sides)
        self.is_fixed = np.concatenate([side.fixed for side in self.sides])
        labels = np.array([side.prefix + name for side in self.sides for name in side.names])
        self.basis, fixed = labels[~self.is_fixed].tolist(), labels[self.is_fixed].tolist()
        units = [side.spread / np.where(side.sds > 0, side.sds, 1) / 10 for side in self.sides]
        self.vectors: dict[str, Parameter] = {}
        self._add("fixed", "fixed_term", fixed, 0.0, unit=np.concatenate(units)[self.is_fixed])
        for name, dim, sides in (
            ("tau", "smoothing", self.means),
            ("log_sigma_tau", "log_sigma_smoothing", self.scales),
        ):
            taus = [side.tau for side in sides if side.tau]
            starts = np.concatenate([[], *(tau.start for tau in taus)]) / 2
            self._add(name, dim, [row for tau in taus for row in tau.rows], starts, bounds=POSITIVE)
        # Beta priors on a vine's partial correlations are LKJ (Lewandowski et al. 2009).
        pairs = []
        for k, j in combinations(range(len(names)), 2):
            earlier = f" | {', '.join(names[:k])}" if k else ""
            pairs.append(f"(1 + corr[{names[k]}, {names[j]}{earlier}]) / 2")
            shape = LKJ_ETA + (len(names) - 2 - k) / 2
            priors.choose(pairs[-1], Prior("Beta", shape, shape))
        self._add("partial", "partial_pair", pairs, 0.5, bounds=(0.0, 1.0))
        if spec.student:
            prior = priors.choose("nu", default_tails(), f"{', '.join(names)}: nu")
            self.vectors["nu"] = Parameter("nu", [prior], 10.0, bounds=POSITIVE)

    def _add(self, name: str, dim: str, labels: list[str], start: Any, **more: Any) -> None:
        if labels:
            priors = [self.chooser.chosen[label] for label in labels]
            starts = np.broadcast_to(start, len(labels))
            self.vectors[name] = Parameter(name, priors, starts, dim, labels, **more)

    def coefficients(self, values: Mapping[str, Any], math: Any = np) -> list[Any]:
        """Of each side's design, at one value of the parameters. `math` may be pytensor.tensor."""
        pieces = [values["fixed"]]
        if self.basis:
            tau = math.concatenate([values[n] for n in ("tau", "log_sigma_tau") if n in values])
            own = zip(self.sides, spans(len(side.penalties) for side in self.sides))
            precisions = [
                math.dot(tau[where] ** -2.0, side.penalties[:, ~side.fixed])
                for side, where in own
                if side.tau
            ]
            pieces.append(values["z"] / math.sqrt(math.concatenate(precisions)))
        every = math.concatenate(pieces)[np.argsort(np.argsort(~self.is_fixed, kind="stable"))]
        return [math.dot(every[at], side.expansion) for side, at in zip(self.sides, self.spans)]


def correlation_root(partial: Any, size: int) -> list[list]:
    """The lower Cholesky factor from (1 + partial correlations) / 2, on the last axis."""
    pairs = enumerate(combinations(range(size), 2))
    found, root = {pair: 2 * partial[..., c] - 1 for c, pair in pairs}, []
    for j in range(size):
        row, left = [], 1.0
        for k in range(j):
            row.append(found[k, j] * left)
            left = left * (1 - found[k, j] ** 2) ** 0.5
        root.append([*row, left])
    return root


def correlations(root: list[list]) -> list:
    """Of every two errors."""
    return [sum(x * y for x, y in zip(a, b)) for a, b in combinations(root, 2)]


def shocks(root: list[list], nu: Any, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Errors of scale 1, with the equations on a last axis. They are normal if nu is None."""
    z = rng.standard_normal((len(root), *shape))
    z *= 1.0 if nu is None else np.sqrt(nu / rng.chisquare(nu, shape))
    return np.stack([sum(entry * own for entry, own in zip(row, z)) for row in root], axis=-1)
