"""A design's columns term by term, held so that random effects stay sparse."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from bayespatial.base.arrays import Array, Sparse, spans
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.coefficients import Coefficients, slope_names
from bayespatial.priors.prior import Prior
from bayespatial.terms.block import Block
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.overlap import largest_sds
from bayespatial.terms.smooth import Smooth


@dataclass(frozen=True, eq=False)
class Part:
    """The columns of one term. A random effect has one column, and `codes` picks its level."""

    label: str
    names: list[str]
    values: Array
    penalties: Array  # smoothing parameters by coefficients
    penalty_names: list[str] = field(default_factory=list)
    size_unit: float = 1.0
    role: str = "exogenous"  # which default prior its unpenalised coefficients take
    codes: Array | None = None
    batch: Hashable = None  # parts of one batch are sampled together; None goes with all
    block: Block | None = None
    where: Array | None = None  # its columns in the design
    expansion: Array | None = None  # from its coefficients to the design's, if they differ
    centres: Array | float = 0.0  # what was subtracted from the design's columns
    links: tuple[Array, ...] = ()  # the slope of `values` in each endogenous regressor
    largest_sds: Mapping[str, float] = field(default_factory=dict)  # for the priors, by name

    @property
    def fixed(self) -> Array:
        return np.logical_not(self.penalties.any(axis=0))

    @property
    def fixed_columns(self) -> Array:
        return self.values[:, self.fixed if self.codes is None else []]

    def keep(self, kept: Array) -> "Part":
        names = [name for name, taken in zip(self.names, kept) if taken]
        values, penalties = self.values[:, kept], self.penalties[:, kept]
        return replace(self, names=names, values=values, penalties=penalties)


def random_walk(levels: int) -> Array:
    """From independent steps to centred effects of ordered levels, of variance 1 on average."""
    walk = np.tri(levels, levels - 1, -1)
    walk -= walk.mean(axis=0)
    return walk / np.sqrt((walk**2).sum() / levels)


def parts_of(
    design: Design, ordered: Collection[Expression], links: Sequence[Array] = ()
) -> list[Part]:
    """The design's terms. Linear columns are centred where there is an intercept."""
    matrix, parts, largest = design.matrix(), [], largest_sds(design)
    for block, span in design:
        where = np.arange(span.start, span.stop)
        varies = isinstance(block, Smooth) and block.by is not None
        whole = Part(
            block.label,
            design.names[span],
            matrix[:, where],
            block.penalties,
            block.penalty_names,
            block.size_unit,
            "varying" if varies else "exogenous",
            batch="smooth" if block.is_smooth else None,
            block=block,
            where=where,
            links=tuple(link[:, where] for link in links),
            largest_sds=largest,
        )
        if isinstance(block, Smooth) and block.function == "re":
            parts += _random_effect(whole, block, design, block.moderators[0] in ordered)
        elif isinstance(block, Smooth) and varies:
            parts.append(_shrunk_to_constant(whole, block.function_columns(design.frame)))
        elif span.start == design.intercept:
            parts.append(replace(whole, role="intercept"))
        elif not block.is_smooth and design.intercept is not None:
            centres = whole.values.mean(axis=0)
            parts.append(replace(whole, values=whole.values - centres, centres=centres))
        else:
            parts.append(whole)
    return parts


def _shrunk_to_constant(part: Part, basis: Array) -> Part:
    """A varying coefficient's straight line is penalised too, so that tau = 0 makes it constant."""
    variances = basis.var(axis=0)
    line = part.fixed & (variances > 1e-12)
    penalties = part.penalties.copy()
    penalties[:, line] = variances[line] * line.sum() / len(penalties)
    return replace(part, penalties=penalties)


def _random_effect(whole: Part, block: Smooth, design: Design, ordered: bool) -> list[Part]:
    assert whole.where is not None
    where, level = whole.where, whole.fixed

    def piece(taken: Array, mix: Array) -> Part:
        links = tuple(link[:, taken] @ mix for link in whole.links)
        kept = whole.keep(taken)
        return replace(kept, values=kept.values @ mix, links=links, where=where[taken])

    size = int((~level).sum())
    if ordered:
        walk = random_walk(size)
        steps = [f"{whole.label}[step {j}]" for j in range(1, size)]
        effects = replace(piece(~level, walk), names=steps, penalties=np.ones((1, size - 1)))
        effects = replace(effects, expansion=walk)
    else:
        codes = block.margins[0].inputs(design.frame)
        effects = replace(piece(~level, np.ones((size, 1))), codes=codes)
    parts = [replace(effects, batch=block.moderators[0].key)]
    if level.any():
        mean = replace(piece(level, np.eye(1)), penalties=np.zeros((0, 1)), penalty_names=[])
        parts.insert(0, replace(mean, batch=None))
    return parts


@dataclass(frozen=True)
class Sizes:
    """Default priors, as the changes that a term typically makes, by its role."""

    level: float  # the intercept's mean
    fixed: Mapping[str, float]  # sds of normal priors
    smooth: Mapping[str, float]  # scales of tau's half-normal priors


class Predictor(Coefficients):
    """Row i is the sum over columns c of values[i, c] * coefficients[index[i, c]].

    `prior_mean`, `sd` and `tau_scale` are those of the priors, or of the defaults where a prior is
    of another family. `has_slopes` says whether a prior for "beta" reaches its linear terms.
    """

    def __init__(
        self,
        prefix: str,
        parts: Sequence[Part],
        sizes: Sizes,
        priors: PriorChooser,
        has_slopes: bool = False,
    ) -> None:
        super().__init__()
        self.prefix, self.parts = prefix, list(parts)
        self.spans = [self.add([f"{prefix}: {name}" for name in part.names]) for part in parts]
        self.column_spans = spans([part.values.shape[1] for part in parts])
        self.tau_spans = spans([len(part.penalties) for part in parts])
        self.values = np.hstack([part.values for part in parts])
        self.index = np.empty(self.values.shape, dtype=np.intp)
        self.grouped = np.zeros(self.values.shape[1], dtype=bool)
        self.centres, normal = np.zeros(len(self.names)), {}
        for part, span, columns in zip(parts, self.spans, self.column_spans):
            offsets = np.arange(len(part.names)) if part.codes is None else part.codes[:, None]
            self.index[:, columns] = span.start + offsets
            self.grouped[columns], self.centres[span] = part.codes is not None, part.centres
            taus = [f"{prefix}: tau[{name}]" for name in part.penalty_names]
            self.penalise(span, taus, part.penalties, sizes.smooth[part.role] / part.size_unit)
            is_linear = part.block is not None and not part.block.is_smooth
            is_slope = has_slopes and is_linear and part.role != "intercept"
            roots = np.sqrt(np.mean(part.fixed_columns**2, axis=0))
            for j, root in zip(span.start + np.flatnonzero(part.fixed), roots):
                name, mean = self.names[j], sizes.level * (part.role == "intercept")
                others = [
                    f"beta[{name}]",
                    *slope_names(f"{prefix}: beta", part.names[j - span.start]),
                    "beta",
                ]
                root = min(root, part.largest_sds.get(part.names[j - span.start], np.inf))
                default = Prior("Normal", mean, sizes.fixed[part.role] / root)
                normal[int(j)] = priors.like(name, default, *others * is_slope)
        self.assemble(normal)
        with np.errstate(divide="ignore"):
            self.sd = self.fixed_precision**-0.5
        self.tau_names = list(self.tau_sizes)
        chosen = [priors.like(n, Prior("HalfNormal", s), "tau") for n, s in self.tau_sizes.items()]
        self.tau_scale = np.array([prior.parameters["sigma"] for prior in chosen], dtype=float)
        starts = [span.start for part, span in zip(parts, self.spans) if part.role == "intercept"]
        self.intercept = starts[0] if starts else None

    def matrix(self, values: Array | None = None) -> Sparse:
        """Rows by coefficients, for its own values or for others of their shape."""
        values = self.values if values is None else values
        rows, columns = np.nonzero(values)
        entries = values[rows, columns], (rows, self.index[rows, columns])
        return sparse.csr_array(entries, shape=(len(values), self.size))

    def link(self, k: int) -> Array:
        """The slope of `values` in the k-th endogenous regressor."""
        return np.hstack([p.links[k] if p.links else 0 * p.values for p in self.parts])

    def uncentred(self, coefficients: Array, sign: int = 1) -> Array:
        """With the intercept moved from the regressors' means to 0; sign=-1 moves it back."""
        out = coefficients.copy()
        if self.intercept is not None:
            out[..., self.intercept] -= sign * coefficients @ self.centres
        return out

    def in_design(self, coefficients: Array) -> Array:
        """The coefficients of the design's own columns, from uncentred ones."""
        own = [(p, p.where, at) for p, at in zip(self.parts, self.spans) if p.where is not None]
        out = np.zeros((*coefficients.shape[:-1], sum(len(where) for _, where, _ in own)))
        for part, where, span in own:
            piece = coefficients[..., span]
            out[..., where] = piece if part.expansion is None else piece @ part.expansion.T
        return out
