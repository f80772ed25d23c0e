"""Reads a system's posterior of format 1 to 3, which was of a likelihood that is no longer here.

That was a product of factors. An equation with endogenous regressors e had one of its own:

    e = R pi + v                            a first stage on the exogenous terms and the instruments
    y = C b + (control(z) - lambda(z)) v + u

The other equations shared one, as did all under "full". A file has the coefficients of all these by
label. So every column that might have been fitted is built, and those that it names are used.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr

from bayespatial.base import compat
from bayespatial.base.arrays import Array, Values, blocks
from bayespatial.base.draws import WORKING, Draws
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError, warn
from bayespatial.base.foreign import ELPDData
from bayespatial.diagnostics.loo import psis_loo
from bayespatial.noise.tails import student_log_density
from bayespatial.priors.chooser import PriorChooser, Priors
from bayespatial.priors.prior import Prior
from bayespatial.samplers import convergence
from bayespatial.system.equation import Equation
from bayespatial.system.full.form import correlation_root, random_walk
from bayespatial.system.model import System
from bayespatial.system.results.drawn import SystemDraws
from bayespatial.system.results.posterior import SystemPosterior
from bayespatial.system.spec import SystemSpec
from bayespatial.system.structure import DIMS, Structure
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula
from bayespatial.terms.functions import SMOOTHS
from bayespatial.terms.linear import linear_blocks
from bayespatial.terms.overlap import largest_sds
from bayespatial.terms.smooth import Smooth

OLD = "old_"  # begins the names of the file's own variables and dimensions
_SDS = {"intercept": 10.0, "exogenous": 10.0, "link": 2.5, "varying": 1.0}  # in the response's
_NONE = np.zeros((0, 1))


@dataclass(frozen=True)
class _Term:
    label: str
    names: list[str]
    columns: Array
    role: str = "link"  # which of `_SDS` it took
    penalties: Array = field(default_factory=lambda: _NONE)
    taus: Sequence[str] = ()
    unit: float = 1.0
    centres: Array | float = 0.0  # at which the intercept's prior held
    smooth: Smooth | None = None
    links: Sequence[Array] = ()  # the slope of its columns in each endogenous regressor
    to_design: Array | None = None
    largest: Array | float = np.inf  # of the sds that scaled its priors

    @property
    def fixed(self) -> Array:
        return np.broadcast_to(~self.penalties.any(axis=0), len(self.names))

    @property
    def is_link(self) -> bool:
        return any(link.any() for link in self.links)

    @property
    def is_grouped(self) -> bool:
        """Whether it has independent effects of groups."""
        return bool(self.smooth and self.smooth.function == "re" and "[step " not in self.names[-1])


def _terms(design: Design, ordered: Collection[Expression], links: Sequence[Array]) -> list[_Term]:
    out, largest = [], largest_sds(design)
    for block, where in design:
        smooth = block if isinstance(block, Smooth) else None
        names, penalties, mix = design.names[where], block.penalties, np.eye(design.size)[where]
        level = int((~penalties.any(axis=0)).sum())
        if smooth and smooth.function == "re" and smooth.moderators[0] in ordered:
            mix = np.r_[mix[:level], random_walk(len(names) - level).T @ mix[level:]]
            steps = [f"{block.label}[step {j + 1}]" for j in range(len(mix) - level)]
            names, penalties = names[:level] + steps, penalties[:, :-1]
        elif smooth and smooth.by and smooth.function != "re":
            variances = smooth.function_columns(design.frame).var(axis=0)
            line = ~penalties.any(axis=0) & (variances > 1e-12)
            penalties = np.where(line, variances * line.sum() / len(penalties), penalties)
        columns, slopes = design.matrix() @ mix.T, [link @ mix.T for link in links]
        role = "varying" if smooth and smooth.by else "exogenous"
        is_level = any(np.ptp(s[:, 0]) < 1e-12 * abs(s[0, 0]) for s in slopes)
        if any(s.any() for s in slopes) and (not smooth or is_level):
            role = "link"
        role = "intercept" if where.start == design.intercept else role
        is_centred = not smooth and design.intercept not in (None, where.start)
        head = block.label, names, columns, role, penalties, block.penalty_names, block.size_unit
        sds = np.array([largest.get(name, np.inf) for name in names])
        out.append(_Term(*head, columns.mean(axis=0) * is_centred, smooth, slopes, mix, sds))
    return out


def _centred(name: str, values: Array) -> _Term:
    return _Term(name, [name], (values - values.mean())[:, None])


def _stage_terms(equation: Equation, terms: list[_Term]) -> Iterator[_Term]:
    """Where a cross-effect varied, so did the first stage's coefficients."""
    exogenous, n = [term for term in terms if not term.is_link], len(equation.y)
    frame, calls = equation.constant.frame, equation.instrument_terms
    straight = linear_blocks([(), *(c for c in calls if c[0].function not in SMOOTHS)], frame)
    instruments = {
        name: z
        for block in straight
        for name, z in zip(block.names, block.columns(frame).T)
        if name in equation.instrument_names
    }
    yield from exogenous
    yield _Term("Intercept", ["Intercept"], np.ones((n, 1)), "intercept")
    yield from (_centred(name, z) for name, z in instruments.items())
    for call in (call for call in calls if call[0].function in SMOOTHS):
        design = Design.of(Formula(None, [(), call], []), frame.data)
        for term in _terms(design, (), ())[1:]:
            instruments |= zip(np.array(term.names)[term.fixed], term.columns.T[term.fixed])
            yield term
    linear = [term for term in exogenous if term.role == "exogenous" and not term.smooth]
    regressors = {name: x for term in linear for name, x in zip(term.names, term.columns.T)}
    for term in (term for term in terms if term.is_link):
        link = next(link for link in term.links if link.any())
        if term.smooth is None:
            for name, z in instruments.items():
                names = [f"{name} for {column}" for column in term.names]
                yield _Term(names[0], names, link * (z - z.mean())[:, None])
            continue
        groups = link[:, ~term.fixed] if term.is_grouped else np.ones((n, 1))
        for by, x in [(None, np.ones(n)), *(regressors | instruments).items()]:
            x = x if by is None else x - groups @ (x @ groups / groups.sum(axis=0))
            inside = [e.label for e in term.smooth.moderators] + [f"by={by}"] * bool(by)
            label = f"{term.smooth.function}({', '.join(inside)})"
            names, taus = (
                [label + name.removeprefix(term.label) for name in own]
                for own in (term.names, term.taus)
            )
            role, size = "varying" if by else "exogenous", np.sqrt(np.mean(x**2))
            yield _Term(label, names, link * x[:, None], role, term.penalties, taus, size)


@dataclass(eq=False)
class _Regression:
    prefix: str
    variable: Expression
    y: Array
    terms: list[_Term]
    equation: Equation | None = None  # None for a first stage
    # For each earlier regression of its factor: its error's slope is the first less the second.
    controls: list[tuple[list[_Term], list[_Term]]] = field(default_factory=list)


class _Reader:
    """`values` are draws of the coefficients, by label. Intercepts are at regressors of 0."""

    def __init__(self, spec: SystemSpec, posterior: xr.Dataset) -> None:
        self.spec, self._posterior, self.n = spec, posterior, len(spec.data)
        self.chains, self.size = posterior.sizes["chain"], posterior.sizes["draw"]
        self.size *= self.chains
        self.values, self._tau = self._table("beta") | self._table("u"), self._table("tau")
        self._noise = _terms(spec.noise, spec.ordered, ())
        self.factors: dict[str, list[_Regression]] = {}
        pooled: list[_Regression] = []
        for e in spec.equations:
            terms = _terms(e.design, spec.ordered, e.links(e.design))
            own = _Regression(e.name, e.response, e.y, terms, e)
            if e.endogenous and not spec.full:
                self.factors[e.name] = self._instrumented(own, e)
            else:
                pooled.append(own if spec.full else self._after(own, pooled))
        self.factors |= {", ".join(r.prefix for r in pooled): pooled} if pooled else {}
        every = [r for factor in self.factors.values() for r in factor]
        self.structural = [r for e in spec.equations for r in every if r.equation is e]
        self.sides = [side for r in every for side in self._sides(r)]
        known = {f"{p}: {name}" for p, terms, _ in self.sides for t in terms for name in t.names}
        wanted = [f"{r.prefix}: {n}" for r in self.structural for t in r.terms for n in t.names]
        for label in [*(self.values.keys() - known), *(set(wanted) - self.values.keys())]:
            raise BayespatialError(
                f"it and its formulas no longer agree on the parameter {label!r}. Open it with "
                "the release that saved it, or fit the system again."
            )

    def _table(self, name: str) -> Values:
        if (variable := self._posterior.get(OLD + name)) is None:
            return {}
        labels = variable[variable.dims[-1]].to_numpy()
        return dict(zip(map(str, labels), variable.to_numpy().reshape(self.size, len(labels)).T))

    def _sides(self, r: _Regression) -> list[tuple[str, list[_Term], _Regression]]:
        terms = r.terms + [term for controls, _ in r.controls for term in controls]
        return [(r.prefix, terms, r), (f"{r.prefix}: log_sigma", self._noise, r)]

    @staticmethod
    def _after(r: _Regression, earlier: list[_Regression]) -> _Regression:
        terms = (_centred(f"control[{other.variable.label}]", other.y) for other in earlier)
        r.controls = [([replace(term, links=[np.ones((len(r.y), 1))])], []) for term in terms]
        return r

    def _instrumented(self, own: _Regression, e: Equation) -> list[_Regression]:
        stages: list[_Regression] = []
        for k, variable in enumerate(e.endogenous):
            prefix, first = f"{e.name}: first stage[{variable.label}]", dict[str, _Term]()
            for term in _stage_terms(e, own.terms):
                if any(f"{prefix}: {name}" in self.values for name in term.names):
                    first.setdefault(term.label, term)
            y = e.design.frame.numbers(variable)
            stages.append(self._after(_Regression(prefix, variable, y, [*first.values()]), stages))
            links = [replace(t, links=[t.links[k]]) for t in own.terms if t.links[k].any()]
            twins = [
                replace(
                    term,
                    names=[f"control[{name}]" for name in term.names],
                    taus=[f"control[{name}]" for name in term.taus],
                    columns=term.columns - term.centres,
                    centres=0.0,
                    to_design=None,
                    largest=np.inf,
                )
                for term in links
            ]
            own.controls.append((twins, links))
        return [*stages, own]

    def _draws(self, values: Values, prefix: str, term: _Term) -> Array:
        absent = np.zeros(self.size)
        return np.array([values.get(f"{prefix}: {name}", absent) for name in term.names]).T

    def _sum(
        self, values: Values, prefix: str, terms: list[_Term], rows: slice, k: int = -1
    ) -> Array:
        """Of some terms' columns, or of their k-th links."""
        pairs = ((term, term.columns if k < 0 else term.links[k]) for term in terms)
        return sum((self._draws(values, prefix, t) @ x[rows].T for t, x in pairs), np.zeros(1))

    def priors(self, version: int) -> Priors:
        """The defaults were not saved, so these are their rules."""
        chooser = PriorChooser(self.spec.given_priors)
        for prefix, terms, r in self.sides:
            y, is_scale = r.y, terms is self._noise
            has_intercept = any(term.role == "intercept" for term in terms)
            size = y.std() if has_intercept else np.sqrt(np.mean(y**2))
            varying = sum(bool(term.taus) and term.role != "exogenous" for term in terms)
            bulk = np.clip(np.subtract(*np.percentile(y, [75, 25])) / 1.349, y.std() / 4, y.std())
            for term in terms:
                is_intercept = term.role == "intercept"
                level, sd = y.mean(), _SDS[term.role] * size
                tau = y.std() if term.role == "exogenous" else bulk / np.sqrt(max(varying, 4))
                if is_scale:
                    level, sd, tau = np.log(y.std()), 2.0 if is_intercept else 0.5, 0.5
                roots = np.sqrt(np.mean((term.columns - term.centres) ** 2, axis=0))
                roots = np.minimum(roots, term.largest) if version >= 3 else roots
                is_slope = r.equation and term.to_design is not None
                is_slope = is_slope and not (is_scale or term.smooth or is_intercept)
                for name, root, fixed in zip(term.names, roots, term.fixed):
                    if fixed and (label := f"{prefix}: {name}") in self.values:
                        others = f"beta[{label}]", f"{prefix}: beta[{name}]", f"{prefix}: beta"
                        default = Prior("Normal", level * is_intercept, sd / root)
                        chooser.choose(label, default, *[*others, "beta"] * bool(is_slope))
                for name in term.taus:
                    default = Prior("HalfNormal", tau / term.unit)
                    chooser.choose(f"{prefix}: tau[{name}]", default, "tau")
        for name in self._table("nu"):
            chooser.choose(name, Prior("Gamma", 2, 0.1), "nu")
        size = len(self.structural)
        for name, (k, _) in zip(self._table("partial"), combinations(range(size), 2)):
            chooser.choose(name, Prior("Beta", *[1 + (size - k) / 2] * 2))
        return Priors(chooser.chosen)

    def unjoined(self) -> Values:
        """The chains as they were sampled, from `fixed` and `z`. The densities are of them."""
        labels = list(self._table("beta"))
        fixed = [self._posterior.get(f"{OLD}fixed_{j}") for j in range(len(labels))]
        out = self._table("fixed") or {n: np.ravel(x) for n, x in zip(labels, fixed)}  # type: ignore[arg-type]
        z = self._table("z")
        for prefix, term in ((prefix, term) for prefix, terms, _ in self.sides for term in terms):
            taus = np.reshape(
                [self._tau[f"{prefix}: tau[{t}]"] for t in term.taus], (-1, self.size)
            )
            for name, precision in zip(term.names, term.penalties.T @ taus**-2.0):
                if (label := f"{prefix}: {name}") in z:
                    out[label] = z[label] / np.sqrt(precision)
        for *stages, r in self.factors.values():
            # The smooths that an equation shares with a first stage were centred on its own.
            smooths = (t for t in r.terms if t.smooth and not t.is_link)
            shared = [name for t in smooths for name in t.names if not name.endswith("[(level)]")]
            for stage, both in zip(stages, r.controls):
                twins, links = (
                    sum(
                        self._draws(out, r.prefix, t)
                        @ (t.links[0].mean(axis=0) * (t.fixed | (not t.is_grouped)))
                        for t in terms
                    )
                    for terms in both
                )
                for name in shared if stage.equation is None else []:
                    inherited = (twins - links) * out[f"{stage.prefix}: {name}"]
                    out[f"{r.prefix}: {name}"] = out[f"{r.prefix}: {name}"] + inherited
        for prefix, terms, _ in self.sides:
            if (label := f"{prefix}: Intercept") in out:
                shifts = ((self._draws(out, prefix, t) * t.centres).sum(axis=1) for t in terms)
                out[label] = out[label] - sum(shifts)
        return out

    def _errors(self, values: Values, rows: slice) -> dict[_Regression, tuple[Array, list[Array]]]:
        """Each residual, and its loadings on its factor's independent errors of scale 1."""
        out = {}
        for factor in self.factors.values():
            root: list[list[Array]] = []
            for j, r in enumerate(factor):
                slopes = [
                    np.subtract(*(self._sum(values, r.prefix, terms, rows, 0) for terms in both))
                    for both in r.controls
                ]
                scale = np.exp(self._sum(values, f"{r.prefix}: log_sigma", self._noise, rows))
                row: list = [
                    sum(s * own[k] for s, own in zip(slopes[k:], root[k:])) for k in range(j)
                ]
                root.append([*row, scale])
                if partial := list(self._table("partial").values()):
                    unit = correlation_root(np.transpose(partial)[:, None], len(factor))
                    root[j] = [scale * entry for entry in unit[j]]
                out[r] = r.y[rows] - self._sum(values, r.prefix, r.terms, rows), root[j]
        return out

    def structural_values(self, values: Values, seed: int) -> Values:
        """Between factors, a correlation was the residuals', with Bayesian-bootstrap weights."""
        structure, rng = Structure(self.spec.equations), np.random.default_rng(seed)
        pairs, every = list(combinations(self.structural, 2)), self.structural
        logs, sums = np.zeros((len(every), self.size)), np.zeros((3, len(pairs), self.size))
        for rows in blocks(self.n, 4 * self.size * len(every)):
            errors = self._errors(values, rows)
            scales = {r: np.sqrt(np.square(errors[r][1]).sum(axis=0)) for r in every}
            logs += np.log(list(scales.values())).sum(axis=-1)
            weights = rng.standard_exponential(scales[every[0]].shape)
            for c, (a, b) in enumerate(pairs):
                if any(a in factor and b in factor for factor in self.factors.values()):
                    both = sum(x * y for x, y in zip(errors[a][1], errors[b][1]))
                    found = np.array(np.broadcast_arrays(both / (scales[a] * scales[b]), 1, 1))
                else:
                    x, y = errors[a][0] / scales[a], errors[b][0] / scales[b]
                    found = weights * np.array([x * y, x * x, y * y])
                sums[:, c] += found.sum(axis=-1)
        parts = ([self._draws(values, r.prefix, t) @ t.to_design for t in r.terms] for r in every)
        out = structure.named(np.hstack([np.sum(part, axis=0) for part in parts]))
        out["tau"] = np.transpose([self._tau[x] for x in np.array(structure.coords["smoothing"])])
        out |= {"sigma": np.exp(logs.T / self.n), "corr": (sums[0] / np.sqrt(sums[1] * sums[2])).T}
        return {name: draws for name, draws in out.items() if draws.size}

    def densities(self, values: Values) -> Iterator[tuple[float, Iterator[Array]]]:
        """Weights and log densities. A response's weight is shared by the factors that hold it."""
        responses, nu = [r.variable for r in self.structural], self._table("nu")
        times = Counter(r.variable for factor in self.factors.values() for r in factor)

        def of(first: list[_Regression], tails: Array | None) -> Iterator[Array]:
            for rows in blocks(self.n, self.size * len(times) ** 2):
                errors, white = self._errors(values, rows), list[Array]()
                for residual, row in (errors[r] for r in first):
                    white.append((residual - sum(a * b for a, b in zip(row, white))) / row[-1])
                out = student_log_density(np.square(white).sum(axis=0), tails, len(first))
                out -= sum(np.log(errors[r][1][-1]) for r in first)
                links = np.zeros((*out.shape, len(first), len(first)))
                for j, r in enumerate(first if self.spec.full else []):
                    for k, variable in enumerate(r.equation.endogenous if r.equation else []):
                        slope = self._sum(values, r.prefix, r.terms, rows, k)
                        links[..., j, responses.index(variable)] = slope
                out += np.linalg.slogdet(np.eye(len(first)) - links)[1]
                yield out.reshape(self.chains, -1, out.shape[1])

        for name, factor in self.factors.items():
            shares = [(r.variable in responses) / times[r.variable] for r in factor]
            tails = nu[f"{name}: nu"][:, None] if nu else None
            # By the chain rule, a regression's own part is the difference of two joint densities.
            for size, weight in enumerate(-np.diff([*shares, 0.0]), start=1):
                if weight:
                    yield weight, of(factor[:size], tails)


class _OldSystem(System):
    """It shows the priors of the saved fit, and samples with the user's and today's defaults."""

    def __init__(self, spec: SystemSpec, priors: Priors) -> None:
        self.spec, self._priors = spec, priors

    @property
    def priors(self) -> Priors:
        return self._priors

    def __getstate__(self) -> dict:
        return {"spec": self.spec, "_priors": self._priors}

    def _facts(self) -> tuple[str, dict[str, str]]:
        priors = "see .priors for those of the saved fit; sample() takes this release's defaults"
        return "System of a saved fit", self.spec.description() | {"priors": priors}


class OldPosterior(SystemPosterior):
    """`info["likelihood"]` is the one that it was sampled under, and "format" its first file's."""

    def __init__(self, spec: SystemSpec, groups: dict[str, xr.Dataset], info: State) -> None:
        posterior = groups["posterior"]
        if not info.get("is_old"):
            names = {*posterior.variables, *posterior.dims} - {"chain", "draw"}
            posterior = posterior.rename({name: f"{OLD}{name}" for name in names})
        self._reader = reader = _Reader(spec, posterior)
        is_joined = info["likelihood"] == "joint" and len(reader.factors) > 1
        self._chains = reader.unjoined() if is_joined else reader.values
        if not info.get("is_old"):
            values = reader.structural_values(reader.values, info["seed"])
            apart = reader.structural_values(self._chains, info["seed"]) if is_joined else {}
            values |= {name + WORKING: draws for name, draws in apart.items()}
            dims = {name + end: names for name, names in DIMS.items() for end in ("", WORKING)}
            new = Draws(values, reader.chains).group(dims, Structure(spec.equations).coords)
            posterior = posterior.assign(new.data_vars)
            posterior = posterior.assign({"nu": posterior[f"{OLD}nu"]} if spec.student else {})
        idata = compat.container(groups | {"posterior": posterior})
        super().__init__(
            _OldSystem(spec, reader.priors(info["format"])), idata, info | {"is_old": True}
        )
        if info["likelihood"] == "limited" and len(reader.factors) > 1:
            warn(
                'This fit is of likelihood="limited", which left the equations apart. If their '
                "errors are correlated, its intervals of indirect and total impacts and of "
                "reduced-form predictions are wrong. fit.system.sample() gives the default."
            )

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """The bulk ESS and R-hat of each row of the summary, in the chains as they were sampled."""
        values = {n: v for n, v in self._working.values.items() if n != "nu"}
        table = self._reported.assign(**SystemDraws(self.spec, Draws(values), 0)._reported)
        return convergence.diagnostics(self.draws.by_chain(table.to_numpy()), list(table))

    def _log_densities(self) -> Iterator[Array]:
        parts = self._reader.densities(self._chains)
        yield np.asarray(sum(weight * np.concatenate(list(own), axis=-1) for weight, own in parts))

    def _leave_one_out(self) -> ELPDData:
        ids = self.spec.data.index
        labels = ids if ids.is_unique and ids.nlevels == 1 else pd.RangeIndex(len(ids))
        weights, densities = zip(*self._reader.densities(self._chains))
        loos = [psis_loo(own, labels) for own in densities]
        elpd_i = sum(weight * loo.elpd_i for weight, loo in zip(weights, loos))
        k = loos[0].pareto_k.copy(data=np.max([loo.pareto_k for loo in loos], axis=0))
        return compat.loo_result(loos[0], elpd_i, k, float(np.dot(weights, [x.p for x in loos])))

    def _facts(self) -> tuple[str, dict[str, str]]:
        title, facts = super()._facts()
        return title, facts | {"likelihood": f"{self.info['likelihood']!r}, of an earlier release"}
