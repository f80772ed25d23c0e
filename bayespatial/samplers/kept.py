"""The draws of a latent z that go with a posterior's: every one or, with many units, every few.

Exact chains keep theirs. Expectation propagation keeps its sites, and z is drawn when it is needed.
"""

import numpy as np
import scipy.sparse as sp
from scipy.cluster.vq import vq

from bayespatial.base.arrays import Array, Values, blocks
from bayespatial.base.draws import Draws, n_draws, take
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError
from bayespatial.base.parallel import generator
from bayespatial.base.progress import tracked
from bayespatial.equation.spec import Spec
from bayespatial.families.base import Field
from bayespatial.gaussian.propagation import Propagated
from bayespatial.numerics.cholesky import Cholesky, Pattern

SITES = "sites"  # in a posterior's info, or among the values of an estimate
_KEPT_NUMBERS, _FEWEST_DRAWS = 2**24, 200
_ANCHORS, _SWEEPS = 24, 3


def stride_for(spec: Spec, chains: int, draws: int) -> int:
    wanted = max(_KEPT_NUMBERS // spec.n, _FEWEST_DRAWS)
    return min(-(-chains * draws // wanted), max(draws // 4, 1))


def latent_state(departures: Array, stride: int) -> State:
    """From z less its start, which single precision can hold, as chains by draws by units."""
    return {"latent": departures.astype(np.float32, copy=False), "latent_stride": stride}


def sites_of(run: Propagated) -> Array:
    """At the open rows: the mean of z less its start, and the sites' precision and slope there."""
    precision, shift = run.sites
    return np.array([run.mean, precision, shift - precision * run.mean])


def _groups(spec: Spec, values: Values) -> Array:
    """Of draws whose innovations have nearly one density. Each is numbered by its central draw."""
    places = np.c_[np.log(values["sigma"]), spec.operator.theta(values)]
    places /= places.std(axis=0) + 1e-300
    anchors, gaps = [0], np.full(len(places), np.inf)
    while len(anchors) < min(_ANCHORS, 2 + 2**19 // spec.n) and gaps.max() > 0:
        gaps = np.minimum(gaps, np.linalg.norm(places - places[anchors[-1]], axis=1))
        anchors.append(int(gaps.argmax()))
    groups = vq(places, places[anchors])[0]
    out = np.empty(len(places), dtype=int)
    for members in (np.flatnonzero(groups == k) for k in np.unique(groups)):
        out[members] = members[vq(places[members].mean(axis=0)[None], places[members])[0][0]]
    return out


def _swept(spec: Spec, values: Values, rng: np.random.Generator) -> Array:
    """Their z after a few exact sweeps."""
    matrices, z = spec.operator.by_columns, values["z"].T.copy()
    entries = spec.operator.on_columns(values) @ matrices.values.T.toarray()
    links, innovations = (
        (matrices.pattern.indptr, matrices.pattern.indices),
        spec.innovations(values),
    )
    field = Field(*links, entries, values["sigma"].copy(), z, innovations.T.copy())
    family = spec.family.at(values, spec.design.frame)
    for _ in range(_SWEEPS):
        family.sweep(spec.y, spec.exposure(), field, rng)
    return z.T


def mean_latent(spec: Spec, sites: Array) -> Array:
    out = spec.z.copy()
    out[spec.family.is_discrete(spec.y)] += sites[0]
    return out


def drawn_latent(spec: Spec, draws: Draws, sites: Array) -> State:
    """From the sites, given each draw's parameters.

    The normal draw takes the precision of a draw nearby. Sweeps then mend that, and the shape.
    """
    stride, rng = stride_for(spec, draws.chains, len(draws) // draws.chains), generator(0)
    values = take(draws.values, draws.by_chain(np.arange(len(draws)))[:, ::stride].ravel())
    (_, precision, slope), start = sites, mean_latent(spec, sites)
    rows = np.flatnonzero(spec.family.is_discrete(spec.y))
    reach = spec.operator.by_columns.pattern[rows]
    pattern, groups = Pattern(abs(reach) @ abs(reach).T), _groups(spec, values)
    out = np.empty((n_draws(values), spec.n), dtype=np.float32)
    for anchor in tracked("Drawing z", anchors := np.unique(groups), len(anchors)):
        sigma, members = values["sigma"][anchor], np.flatnonzero(groups == anchor)
        columns = spec.operator.matrix(take(values, slice(anchor, anchor + 1)))[:, rows] / sigma
        matrix = columns.T @ columns + sp.diags_array(precision)
        factor = Cholesky(pattern, pattern.entries(matrix)[None])
        for run in blocks(len(members), reach.nnz + spec.n, 2**22):
            some = take(values, members[run])
            some["z"] = z = np.tile(start, (n_draws(some), 1))
            pull = slope[:, None] - columns.T @ spec.innovations(some).T / sigma
            half = factor.forward(pull[None]) + rng.standard_normal(pull.shape)
            z[:, rows] += factor.backward(half)[0].T
            out[members[run]] = _swept(spec, some, rng) - spec.z
    return latent_state(draws.by_chain(out), stride)


def with_latent(spec: Spec, draws: Draws, latent: State, most: int | None) -> Values:
    """At most so many of the draws that have a z, with it."""
    if "latent" not in latent:
        raise BayespatialError("The draws lack z, which this needs. Keep it when you sample.")
    every = draws.by_chain(np.arange(len(draws)))[:, :: latent["latent_stride"]].ravel()
    some = Draws({"kept": np.arange(len(every))}, draws.chains).thinned(most)["kept"]
    z = spec.z + latent["latent"].reshape(len(every), -1)[some]
    return take(draws.values, every[some]) | {"z": z}
