"""Expectation propagation (Minka 2001) at one draw of the sampled parameters.

Each site is set so that its z has the mean and the variance that the true likelihood would give it
beside all the other sites. A sweep does that for every row at once.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import n_draws, take
from bayespatial.equation.spec import Spec
from bayespatial.families.base import Tilted
from bayespatial.gaussian.sparse_field import GivenParameters, Joint, NormalSites, SparseField

_MOST_SWEEPS = 60


def _matched(tilted: Tilted, precision: Array, shift: Array) -> NormalSites:
    """Given each cavity's natural parameters."""
    found = np.maximum(1 / tilted.variance - precision, 0.0)
    return NormalSites(found, tilted.mean * (precision + found) - shift)


def _tilted(
    field: SparseField, values: Values, mean: Array, sd: Array, near: Array | None = None
) -> Tilted:
    """Its means, like those that it takes, are of z less its start."""
    spec, rows = field.spec, field.open
    origin = (spec.z + spec.exposure())[rows][None]
    family = spec.family.at(values, spec.design.frame, rows)
    found = family.tilted(spec.y[rows], mean + origin, sd, None if near is None else near + origin)
    return Tilted(*(part[0] for part in found._replace(mean=found.mean - origin)))


def first_sites(field: SparseField, values: Values) -> NormalSites:
    """As if the rows had one distribution."""
    spec: Spec = field.spec
    mean, sd = spec.family.moments(spec.y, spec.exposure())
    gaps, sds = mean - spec.z[field.open], np.full(field.n_open, sd)
    return _matched(_tilted(field, values, gaps, sds, 0 * gaps), sds**-2, gaps / sds**2)


class Propagated:
    """Swept until a further sweep would move the posterior by `tolerance` sds in all.

    It raises FloatingPointError or LinAlgError if it does not get there.
    """

    def __init__(self, given: GivenParameters, sites: NormalSites, tolerance: float) -> None:
        self.given, self.field, self.sites, self.sweeps = given, given.field, sites, 0
        share, before = 1.0, np.inf
        for self.sweeps in range(1, _MOST_SWEEPS + 1):
            fresh, distance = self._sweep()
            if not np.isfinite(distance):
                break
            is_slow = distance > (1 - share / 5) * before  # the sites overshoot
            share = max(0.6 * share, 0.05) if is_slow else min(1.2 * share, 1.0)
            pairs, before = zip(self.sites, fresh), distance
            self.sites = NormalSites(*(old + share * (new - old) for old, new in pairs))
            if distance < tolerance:
                return
        raise FloatingPointError("the sites did not settle")

    def _sweep(self) -> tuple[NormalSites, float]:
        field, sites = self.field, self.sites
        self.joint = joint = Joint(self.given, sites)
        self.covariances = joint.factor.inverse()[0]
        self.mean, self.loadings = joint.of_x[: field.n_open, 0], joint.of_x[: field.n_open, 1:]
        mean, variance = self.mean, self.covariances[field.diagonal]
        self.variance = variance = variance + np.einsum("ij,ij->i", self.loadings, self.loadings)
        precision, shift = 1 / variance - sites.precision, mean / variance - sites.shift
        self.cavity = shift / precision, precision**-0.5
        self.tilted = tilted = _tilted(field, self.given.values, *self.cavity, mean)
        of_sites = np.log(precision * variance) + mean**2 / variance - shift**2 / precision
        self.log_evidence = float(joint.log_mass + (tilted.log_mass - of_sites / 2).sum())
        self._force = (tilted.mean - mean) / variance
        return (fresh := _matched(tilted, precision, shift)), self._distance(fresh)

    def _distance(self, fresh: NormalSites) -> float:
        """What other sites would do to the means and the variances, in sds of the whole."""
        field, joint, loadings = self.field, self.joint, self.loadings
        if field.is_held.any():  # those move too
            root = np.linalg.cholesky(joint.precision)
            loadings = solve_triangular(root, joint.follows[: field.n_open, :-1].T, lower=True).T
        padded = np.pad(self._force, (0, field.size - field.n_open))
        moves = np.r_[joint.factor.forward(padded[None, :, None]).ravel(), self._force @ loadings]
        variance = self.covariances[field.diagonal] + np.einsum("ij,ij->i", loadings, loadings)
        changes = (fresh.precision - self.sites.precision) * variance
        return float(np.sqrt(moves @ moves + changes @ changes / 2))

    def expected_log_density(self, values: Values) -> Array:
        """With the slopes of `log_evidence`, at values near its own, which are the first draw."""
        out = self.joint.expected_log_density(self.covariances, values)
        names = [parameter.name for parameter in self.field.spec.family.parameters]
        for draw in range(n_draws(values)):
            if any((values[name][draw] != values[name][0]).any() for name in names):
                other = _tilted(
                    self.field, take(values, slice(draw, draw + 1)), *self.cavity, self.mean
                )
                out[draw] += (other.log_mass - self.tilted.log_mass).sum()
        return out

    @cached_property
    def pair_correction(self) -> tuple[float, Array]:
        """To the log evidence, and to the mean of b's standard shocks.

        It is the next term of the expansion about EP (Opper, Paquet and Winther 2013), over the
        pairs of z that share a row.
        """
        field, sd = self.field, np.sqrt(self.variance)
        is_pair = (np.maximum(field.rows, field.cols) < field.n_open) & (field.rows != field.cols)
        i, j = field.rows[is_pair], field.cols[is_pair]
        skewness, excess = self.tilted.skewness, self.tilted.excess
        r = self.covariances[is_pair] / (sd[i] * sd[j])
        cubed = r * r * r
        gain = cubed @ (skewness[i] * skewness[j] / 6 + r * excess[i] * excess[j] / 24)
        near = np.bincount(i, cubed * skewness[j], len(sd))
        near += np.bincount(j, cubed * skewness[i], len(sd))
        return float(gain), (excess * near / (6 * sd)) @ self.loadings

    @property
    def means(self) -> tuple[Array, Array]:
        """Of b and of x, with that correction and with what the last sweep left undone."""
        shocks = np.r_[1.0, self.pair_correction[1] + self._force @ self.loadings]
        return self.joint.of_b @ shocks, self.joint.of_x @ shocks

    def skewness(self, which: Array) -> Array:
        """Of some of b, to first order. The normal approximation has none."""
        spread = self.joint.of_b[which, 1:]
        spread = spread / np.linalg.norm(spread, axis=1, keepdims=True)
        correlations = self.loadings @ spread.T / np.sqrt(self.variance)[:, None]
        return self.tilted.skewness @ (correlations * correlations * correlations)

    def effects_edf(self) -> Array:
        """Of each sparse term that has a tau."""
        field, terms = self.field, len(self.field.spec.effects.taus)
        traces = self.joint.effects_squares(self.covariances, 1)
        sizes = [np.count_nonzero(structure.diagonal()) for structure in field.structures]
        return (sizes - field.ridges(self.given.values)[0] * traces)[len(sizes) - terms :]
