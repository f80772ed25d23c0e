"""The reduced form of a system, in standard units, and the way back from it to the structure.

y = Pi'E + terms + groups' effects + Psi W y + errors
"""

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from bayespatial.base import limits
from bayespatial.base.arrays import Array, Sparse, Values, spans, total
from bayespatial.noise.tails import TAILS
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.prior import Prior
from bayespatial.system.joint import terms
from bayespatial.system.joint.errors import Errors
from bayespatial.system.joint.levels import LEVEL_SD, Levels
from bayespatial.system.joint.pilot import pilot
from bayespatial.system.joint.responses import Responses
from bayespatial.system.joint.space import Space
from bayespatial.system.joint.terms import Term
from bayespatial.system.structure import Structure
from bayespatial.terms.projection import indicators
from bayespatial.terms.smooth import Smooth

if TYPE_CHECKING:
    from bayespatial.system.spec import SystemSpec

# How far the errors' log scales and slopes typically move: with a smooth's part, with all of the
# regressors, and with each linear term that noise= names.
_BY_SMOOTH, _BY_REGRESSORS, _BY_NAMED = 0.2, 0.3, 0.5


class ReducedForm:
    """Each term has a copy for every response that holds it.

    The dense copies' coefficients are first those that have a tau, each `size[owner] * score`, and
    then the `other` ones. A group's effects are its `effect` times a lower triangle, whose diagonal
    is the rest of `size`, and whose `cross` entries tie the intercepts. A size is half-normal with
    its `scale`, times the root of a chi-square where it `is_mixed`. Only those of fe() are
    not `is_free`.
    """

    def __init__(self, spec: "SystemSpec", structure: Structure, priors: PriorChooser) -> None:
        self.responses = responses = Responses(spec.equations)
        self.levels = Levels(responses, bool(spec.arguments["instruments"]))
        adjusts = spec.arguments.get("adjust", True)
        self.space = Space(spec.lag, self.levels, adjusts) if spec.lag else None
        self.groups = terms.grouping(responses, spec.ordered)
        self.n_groups = 0 if self.groups is None else int(self.groups.max()) + 1
        bases = terms.moderator_bases(responses, spec.ordered, self.groups)
        self.fitted, self.guess = self._pilot(
            spec, [b for parts, _ in bases.values() for b in parts]
        )
        found = terms.terms_of(responses, self.fitted, spec.ordered, self.groups)
        self._lay_out(found + self._fixed_effects(found))
        self._choose_scales(priors)
        self._maps = self._structural_maps(structure)
        self.structure = structure
        nu = TAILS["student"](priors).parameters[0] if spec.student else None
        self.errors = Errors(responses.size, *self._of_errors(spec, bases), nu)

    def _pilot(self, spec: "SystemSpec", bases: list[Array]) -> tuple[Array, Array]:
        responses, exogenous = self.responses, self.levels.columns
        lags = [exogenous[:, :0]]
        for matrix in [spec.lag.matrix] * 2 if spec.lag else []:
            lags.append(matrix @ (lags[-1] if lags[-1].size else exogenous))
        plain = terms.terms_of(responses, 0 * responses.y, spec.ordered, self.groups)
        blocks = [t.columns for t in plain if not (t.is_slope or t.is_grouped) and t.block]
        blocks += [b * e[:, None] for e in exogenous.T[self.levels.has_constant :] for b in bases]
        limits.check_dense(responses.n * sum(b.shape[1] for b in blocks), "A pilot", "Vary less.")
        blocks = list(map(responses.within, blocks))
        return pilot(self.levels, responses.standard(np.hstack(lags)), blocks)

    def _fixed_effects(self, found: list[Term]) -> list[Term]:
        """The data have lost their means already, but unequal precisions weigh the rows anew."""
        out, projection = [], self.responses.projection
        for codes in projection.codes if projection else []:
            if not terms.is_same_grouping(codes, self.groups):
                out.append(Term("fe", indicators(codes, codes.max() + 1).toarray(), None))
            elif not any(term.is_grouped and not term.is_slope for term in found):
                out.append(Term("fe", np.ones((len(codes), 1)), None, True))
        return out

    def _lay_out(self, found: list[Term]) -> None:
        responses, every = self.responses, list(range(self.responses.size))
        copies = []
        for term in found:
            is_shared = not term.mixes or (term.is_grouped and not term.is_slope)
            holders = every if is_shared else sorted([*term.mixes, *responses.extra])
            copies += [(term, *pair) for pair in zip(holders, terms.loadings(holders, self.guess))]
        copies.sort(
            key=lambda copy: (copy[0].is_grouped, not copy[0].is_grouped and not copy[0].block)
        )
        self.dense = [copy for copy in copies if not copy[0].is_grouped]
        self.grouped = copies[len(self.dense) :]
        self.sized = [copy for copy in self.dense if copy[0].block] + self.grouped
        self.n_smooths, eye = len(self.sized) - len(self.grouped), np.eye(responses.size)
        widths = [term.columns.shape[1] for term, _, _ in self.dense]
        self.owner = np.repeat(np.arange(self.n_smooths), widths[: self.n_smooths]).astype(int)
        self.n_others = sum(widths) - len(self.owner)
        limits.check_dense(4 * responses.y.size * sum(widths), "The reduced form", "Vary less.")

        def loaded(some: list[tuple[Term, int, Array]]) -> Array:
            parts = [
                t.columns[:, None] * (eye[h] if t.is_random else load)[:, None]
                for t, h, load in some
            ]
            return np.concatenate([np.zeros((*responses.y.shape, 0)), *parts], axis=-1)

        self.columns, self.of_groups = loaded(self.dense), loaded(self.grouped)
        tied = [
            j for j, (term, _, _) in enumerate(self.grouped) if term.block and not term.is_slope
        ]
        self.intercepts = np.array(tied, dtype=int)
        self.crosses = tuple(self.intercepts[side] for side in np.tril_indices(len(tied), -1))

    def _choose_scales(self, priors: PriorChooser) -> None:
        """A slope's variation is usually small, and the more so the more slopes there are."""
        responses = self.responses
        equations = {columns.at: columns for columns in responses.columns}
        of_slopes = (4 * max(max(len(c.levels) for c in responses.columns), 1)) ** -0.5
        self.scale = np.array([of_slopes if t.is_slope else 1.0 for t, _, _ in self.sized])
        self.is_mixed = np.array([term.is_slope for term, _, _ in self.sized], dtype=bool)
        self.is_free = np.array([term.block is not None for term, _, _ in self.sized], dtype=bool)
        self.scale[~self.is_free] = LEVEL_SD
        self.odd_sizes: dict[int, tuple[Prior, float]] = {}  # with their units
        for j, (term, at, _) in enumerate(self.sized):
            if term.block is None or at not in term.mixes:
                continue
            unit = responses.unit[at] / term.block.size_unit
            default = Prior("HalfNormal", self.scale[j] * unit)
            default._is_mixed = term.is_slope
            names = [f"{equations[at].equation.name}: tau[{n}]" for n in term.block.penalty_names]
            prior, *others = (
                priors.chosen.get(n) or priors.choose(n, default, "tau") for n in names
            )
            prior = next((p for p, n in zip(others, names[1:]) if n in priors.given), prior)
            self.is_mixed[j] = prior._is_mixed
            if prior.family == "HalfNormal":
                self.scale[j] = prior.parameters["sigma"] / unit
            else:
                self.odd_sizes[j] = prior, unit

    def _of_errors(
        self, spec: "SystemSpec", bases: dict[str, tuple[list[Array], bool]]
    ) -> tuple[Array, Array | None]:
        """Whatever noise= says, a cross-effect that varies makes the reduced form's errors vary."""
        noise, has_precisions = spec.noise, False
        parts = {
            name: [_BY_SMOOTH * p for p in ps] for name, (ps, is_link) in bases.items() if is_link
        }
        for block, where in noise:
            columns = noise.matrix()[:, where]
            free = columns[:, noise.unpenalised[where] & (np.ptp(columns, axis=0) > 0)]
            free = (free - free.mean(axis=0)) / free.std(axis=0)
            if not block.is_smooth:
                parts[block.label] = [_BY_NAMED * free]
                continue
            effect = block if isinstance(block, Smooth) and block.function == "re" else None
            if (
                effect
                and not effect.by
                and terms.is_same_grouping(effect.groups(noise.frame), self.groups)
            ):
                has_precisions = True
                continue
            which, mix = terms.basis_of(block, spec.ordered)
            curved = columns[:, which] @ mix
            name = block.basis_name if isinstance(block, Smooth) and not block.by else block.label
            parts[name] = [
                _BY_SMOOTH * free,
                _BY_SMOOTH * terms.normalised(curved - curved.mean(0)),
            ]
        if spec.arguments["noise"] is None:
            x = self.levels.columns[:, self.levels.has_constant :].clip(-3, 3)
            x = np.c_[x, np.abs(x[:, [len(np.unique(column)) > 2 for column in x.T]])]
            x = (x - x.mean(axis=0))[:, np.ptp(x, axis=0) > 1e-9]
            parts[""] = [_BY_REGRESSORS * terms.normalised(x / x.std(axis=0))] if x.size else []
        every = [part for name in sorted(parts) for part in parts[name]]
        return np.hstack([np.zeros((noise.n, 0)), *every]), self.groups if has_precisions else None

    def triangle(self, values: Values, math: ModuleType = np) -> Array:
        """Draws by effects by effects."""
        eye = np.eye(len(self.grouped))
        out = values["size"][:, self.n_smooths :, None] * eye
        if len(self.crosses[0]):
            placing = eye[self.crosses[0], :, None] * eye[self.crosses[1], None]
            out = out + math.tensordot(values["cross"], placing, 1)
        return out

    def coefficients(self, values: Values, math: ModuleType = np) -> list[Array]:
        """Those of the dense copies, if there are any, and the effects by groups, if there are."""
        parts = [values["size"][:, self.owner] * values["score"]] if len(self.owner) else []
        parts += [values["other"]] if self.n_others else []
        out = [math.concatenate(parts, axis=1)] if parts else []
        if self.grouped:
            out.append(values["effect"] @ self.triangle(values, math).transpose(0, 2, 1))
        return out

    def standard_links(self, values: Values) -> Array:
        pairs, unit = self.responses.links, self.responses.unit
        ratios = np.array([unit[source] / unit[to] for to, source in pairs])
        return values["link"] * ratios if pairs else values["level"][:, :0]

    def mean(self, values: Values, math: ModuleType = np) -> Array:
        """Draws by rows by responses, without the spatial lags."""
        pi = self.levels.coefficients(self.standard_links(values), values["level"], math)
        out, found = self.levels.columns @ pi.transpose(0, 2, 1), self.coefficients(values, math)
        if self.dense:
            out = out + math.tensordot(found[0], self.columns.transpose(2, 0, 1), 1)
        if self.grouped:
            placing = np.eye(self.responses.size)[[at for _, at, _ in self.grouped]]
            out = out + (found[-1][:, self.groups] * self.of_groups.sum(axis=1)) @ placing
        return out

    def _structural_maps(self, structure: Structure) -> list[tuple[Sparse, Array]]:
        """For each response k, from all the coefficients to the designs'; and the place of the
        response of each design column's equation. Entry (j, k) of I - Lambda weighs the product."""
        responses, levels, size = self.responses, self.levels, self.responses.size
        by_label = {e.response.label: s.start for e, s in zip(structure.equations, structure.spans)}
        starts = [by_label.get(label, 0) for label in responses.labels]
        cells: list[list[tuple[Array, Array, Array]]] = [[] for _ in range(size)]

        def add(k: int, at: int, rows: Array, which: Array, entries: Array) -> None:
            rows, which, entries = np.broadcast_arrays(rows, starts[at] + which, entries)
            cells[k].append((rows.ravel(), which.ravel(), entries.ravel() * responses.unit[at]))

        first, width = size * levels.width, len(self.grouped)
        for k, columns in ((k, columns) for k in range(size) for columns in responses.columns):
            rows = k * levels.width + np.arange(levels.width)
            add(k, columns.at, rows, columns.levels[:, None], levels.own[columns.at])
        places = spans(term.columns.shape[1] for term, _, _ in self.dense)
        last = first + self.columns.shape[2]
        rows_of = [first + np.r_[place] for place in places]
        rows_of += [last + j + width * np.arange(self.n_groups) for j in range(width)]
        for (term, _, load), rows in zip(self.dense + self.grouped, rows_of):
            for at, (which, mix) in term.mixes.items():
                for k in np.flatnonzero(load).tolist():
                    add(k, at, rows, which if term.is_grouped else which[:, None], load[k] * mix)
        shape = last + width * self.n_groups, len(structure.is_beta)
        owners = np.repeat(
            responses.shown[: len(structure.spans)], [e.design.size for e in structure.equations]
        )
        joined = (map(np.concatenate, zip(*of_response)) for of_response in cells)
        return [(sp.csr_array((entries, (r, c)), shape), owners) for r, c, entries in joined]

    def whole_levels(self, links: Array, pi: Array, phi: Array | None, math: ModuleType) -> Array:
        """Pi for responses and lags that have their means again."""
        if not self.levels.has_constant:
            return pi
        shift = (self.responses.offset[0] / self.responses.unit)[None]
        if self.space and phi is not None:
            shift = shift - self.space.spread(links, phi, math)[0] @ self.space.offset[0]
        return pi + shift[..., None] * np.eye(self.levels.width)[0]

    def structural(self, values: Values, math: ModuleType = np) -> Values:
        """`beta`, `u` and any `rho`. With tensors, there is one draw."""
        responses, structure, links = self.responses, self.structure, self.standard_links(values)
        pi = self.levels.coefficients(links, values["level"], math)
        parts = [
            self.whole_levels(links, pi, values.get("phi"), math),
            *self.coefficients(values, math),
        ]
        every = math.concatenate([part.reshape((links.shape[0], -1)) for part in parts], axis=1)
        kept = np.eye(responses.size)[None]
        if responses.links:
            kept = kept - math.tensordot(links, responses.placing(), 1)
        out = total(
            _times(every, matrix, math) * kept[:, owners, k]
            for k, (matrix, owners) in enumerate(self._maps)
        )
        if responses.links:
            out = out + values["link"] @ self._of_links()
        named = structure.named(out)
        if self.space:
            order = [self.space.at.index(at) for at in responses.shown[: len(self.space.at)]]
            named["rho"] = self.space.spread(links, values["phi"], math)[1][:, order]
        return named

    def _of_links(self) -> Array:
        structure = self.structure
        out, rows = np.zeros((len(self.responses.links), len(structure.is_beta))), 0
        for columns in self.responses.columns:
            where = structure.spans[structure.equations.index(columns.equation)]
            for source in sorted(columns.slopes):
                out[rows, where], rows = columns.constant[source], rows + 1
        return out


def _times(rows: Array, matrix: Sparse, math: ModuleType) -> Array:
    if math is np:
        return rows @ matrix
    from bayespatial.graph.distributions import sparse_times

    return sparse_times(sp.csr_array(matrix.T), rows[0])[None]
