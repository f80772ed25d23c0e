"""tr(Q' log(I - A) Q): the share of the log-determinant that lies on some columns.

It is -sum_j rho^j m_j / j, with the moments m_j = tr(Q' G^j Q). Columns that are constant have the
share log(1 - rho) each, and columns with no spatial pattern a 1 / n part of the whole.

Beyond the last known moment they go on falling at its rate. Held constant, they would give a share
a pole at rho = 1 that outweighs the log-determinant's, and the posterior a false mode there.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial, reduce
from itertools import product
from math import comb
from types import ModuleType

import numpy as np
import scipy.sparse as sp
from scipy.special import hyp2f1

from bayespatial.base.arrays import Array, Matrix, Sparse, blocks, dense, powers_of
from bayespatial.base.foreign import TensorVariable
from bayespatial.base.parallel import threaded
from bayespatial.numerics.locality import SCATTERED_UNITS, locality
from bayespatial.numerics.repeated import pieces
from bayespatial.numerics.traces import PROBES, exact_traces, probes, series_parts
from bayespatial.operators.dependence.base import Dependence
from bayespatial.operators.dependence.fixed import Fixed

_MOST_TERMS, _WORK = 128, 3e7  # multiplications for one Q that no one notices
_EXACT_WORK = 4e8  # up to here every column of a sparse Q is carried through, and beyond it probes
_LEARNED_TERMS = 32
_ORDERS = np.arange(1.0, _LEARNED_TERMS + 1)
_THREADED_LINKS = 100_000
_TRUSTED = 0.98
_MOST_MONOMIALS = 600


class FixedTraces:
    """For a known W, by the series. Each of `bases` gives one column of the result."""

    def __init__(self, lag: Fixed, bases: Sequence[Matrix]) -> None:
        self.scale, matrix = lag.scale, lag.matrix / lag.scale
        if matrix.shape[0] > SCATTERED_UNITS and not lag.repeats:
            self._locality = local = locality(matrix)  # held, so that the series shares it
            matrix, order = local.ordered(matrix.data), local.order
            bases = [q.take(order, 0) if isinstance(q, np.ndarray) else q[order] for q in bases]
        self.of_whole, moments = np.zeros(len(bases)), np.zeros((_MOST_TERMS, len(bases)))
        self.rates, orders = np.ones(len(bases)), np.arange(1, _MOST_TERMS + 1)
        run = threaded if matrix.nnz > _THREADED_LINKS else map
        for j, known in enumerate(run(partial(_known_moments, matrix), bases)):
            if known is None:
                self.of_whole[j] = bases[j].shape[1] / bases[j].shape[0]
                continue
            self.rates[j] = _last_rate(known)
            known /= self.rates[j] ** orders[: len(known)]
            moments[:, j] = np.r_[known, np.resize(known[-2:], _MOST_TERMS - len(known))]
        excess, self.odd, self.even = series_parts(moments)
        self.terms = 1 + np.flatnonzero(excess.any(axis=1)).max(initial=0)
        self.excess = (excess * self.rates ** orders[:, None])[: self.terms]
        # Beyond these the series cannot be trusted, and the traces stay as they are there.
        self._trusted = -_TRUSTED, 1.0 if lag.spectrum.radius else _TRUSTED
        self._has_tails = bool(lag.spectrum.radius or self.odd.any() or self.even.any())
        if not self._has_tails:  # without cycles the series may come to an end
            self._trusted = -np.inf, np.inf

    def __call__(self, rho: Array, member_weights: Array, logdet: Array) -> Array:
        with np.errstate(all="ignore"):
            x = np.clip(rho * self.scale, *self._trusted)
            return self._at_powers(powers_of(x, self.terms), logdet[:, None], np)

    def graph(self, rho: TensorVariable, logdet: TensorVariable, pt: ModuleType) -> TensorVariable:
        """The same for one rho, given pytensor.tensor."""
        x = pt.clip(rho * self.scale, *self._trusted)
        return self._at_powers(x ** np.arange(1.0, self.terms + 1), logdet, pt)

    def _at_powers(self, powers: Array, logdet: Array, math: ModuleType) -> Array:
        x = powers[..., :1] * self.rates
        out = logdet * self.of_whole - math.dot(powers, self.excess)
        if not self._has_tails:
            return out
        return out + self.even * math.log1p(-(x**2)) / 2 - self.odd * math.arctanh(x)


def _known_moments(matrix: Sparse, basis: Matrix) -> Array | None:
    """None if the basis has its even share of the whole log-determinant."""
    low = np.zeros(0) if isinstance(basis, np.ndarray) else _sparse_moments(matrix, basis)
    if len(low) and _is_share_of_whole(matrix, low, basis.shape[1]):
        return None
    return np.r_[low, _moments(matrix, basis)[len(low) :]]


def moments_of(matrix: Sparse, basis: Matrix) -> Array:
    """tr(Q' G^j Q) from j = 0, for at least six powers."""
    low = np.zeros(0) if isinstance(basis, np.ndarray) else _sparse_moments(matrix, basis)
    return np.r_[(basis * basis).sum(), low, _moments(matrix, basis)[len(low) :]]


def _last_rate(moments: Array) -> float:
    """Over pairs, since odd and even moments may differ. Noise must not give a wild one."""
    before, last = np.abs(moments[-4:]).reshape(2, 2).sum(axis=1)
    if last >= before * (1 - 1e-12):
        return 1.0
    return max(np.sqrt(last / before), 1e-3 ** (1 / len(moments)))


def _sparse_moments(matrix: Sparse, basis: Sparse) -> Array:
    """The first few, from powers on both sides of Q that stay sparse."""
    each = [_moments_on(piece, basis[rows]) for rows, piece in pieces(matrix)]
    return np.array([sum(of_order) for of_order in zip(*each)])


def _moments_on(matrix: Sparse, basis: Sparse) -> list[float]:
    left, right, out = basis, basis, []
    for _ in range(2):
        right = matrix @ right
        out.append(left.multiply(right).sum())
        left = matrix.T @ left
        out.append(left.multiply(right).sum())
        if right.nnz * matrix.nnz > 100 * matrix.shape[0] ** 2:
            break
    return out


def _is_share_of_whole(matrix: Sparse, moments: Array, size: int) -> bool:
    """As the effects of units are in a balanced panel, whose W is the same in every period."""
    for order in (2, len(moments)):
        traces = np.sum([exact_traces(piece, order) for _, piece in pieces(matrix)], axis=0)
        whole = traces * size / matrix.shape[0]
        if not np.allclose(moments[:order], whole, rtol=1e-10, atol=1e-10):
            return False
    return bool(moments[1] > 0)


def _moments(matrix: Sparse, basis: Matrix) -> Array:
    n, size = basis.shape
    if not isinstance(basis, np.ndarray):
        is_cheap = 32 * matrix.nnz * size <= _EXACT_WORK or size <= PROBES
        basis = basis.toarray() if is_cheap else basis @ probes(size) / np.sqrt(PROBES)
    # A few columns among very many rows move nothing, so a short series serves them.
    fewest, most = 32 if basis.shape[1] == size else 16, _MOST_TERMS
    if 1000 * size**2 < n:
        fewest, most = 6, 24
    terms = int(np.clip(_WORK / (matrix.nnz * basis.shape[1]), fewest, most)) // 2 * 2
    power, out = basis, np.empty(terms)
    for j in range(terms):
        power = matrix @ power
        out[j] = np.vdot(basis, power)
    return out


class LearnedTraces:
    """For weights that change with every draw, from the first two moments, which are exact.

    With a the mean of m_1 over the columns, m_j falls as a / sqrt(a^2 + (1 - a^2) j): so does the
    chance that a random walk is still in the region where it began. What that leaves of m_2 has no
    spatial pattern, and so takes its part of the whole log-determinant.
    """

    def __init__(self, lag: Dependence, bases: Sequence[Matrix]) -> None:
        members, first, second = lag.matrices.members(), [], []
        for basis in bases:
            right = _flattened([member @ basis for member in members])
            first.append(dense(right @ _flattened([basis]).T)[:, 0])
            second.append(dense(_flattened([member.T @ basis for member in members]) @ right.T))
        self._sizes = np.array([(basis * basis).sum() for basis in bases])
        self._first = np.transpose(first) / self._sizes
        self._forms = np.array([*second, *lag.matrices.quadratic_forms])

    def __call__(self, rho: Array, member_weights: Array, logdet: Array) -> Array:
        *second, square, norm = ((member_weights @ self._forms) * member_weights).sum(axis=-1)
        with np.errstate(all="ignore"):
            first, powers = member_weights @ self._first, powers_of(rho, _LEARNED_TERMS)[:, None]
            faded = _fading(first[..., None], powers[..., :1], powers, _ORDERS, np).sum(axis=-1)
            moments = first, np.transpose(second), square, norm
            return _from_two_moments(faded, logdet, self._sizes, *moments, math=np)

    def moments(self, member_weights: Array) -> Array:
        """m_0, m_1 and m_2, as draws by bases by orders."""
        second = ((member_weights @ self._forms[:-2]) * member_weights).sum(axis=-1).T
        first = member_weights @ self._first * self._sizes
        return np.stack([0 * first + self._sizes, first, second], axis=-1)


def _fading(first: Array, rho: Array, powers: Array, orders: Array, math: ModuleType) -> Array:
    """Each order's part of the share of a column whose m_1 is `first`. It goes by elements."""
    falls = 1 - math.minimum(first**2, 1)
    series, last = (first / math.sqrt(1 + falls * (j - 1)) for j in (orders, _LEARNED_TERMS))
    rate = math.sqrt(1 - falls / (1 + falls * (_LEARNED_TERMS - 1)))
    tail = last / rate**_LEARNED_TERMS
    beyond = tail * math.log1p(-rate * rho) / _LEARNED_TERMS
    return beyond - (series - tail * rate**orders) * (powers / orders)


def _from_two_moments(
    faded: Array, logdet: Array, sizes: Array, *moments: Array, math: ModuleType
) -> Array:
    """From the sums of `_fading`, the mean m_1, m_2, tr(G^2) and tr(G'G). Draws may come first."""
    first, second, square, norm = moments
    smooth_second = first / math.sqrt(2 - math.minimum(first**2, 1))
    # Where few links run both ways tr(G^2) is near 0, and so is the log-determinant.
    whole = logdet * square / (square**2 + (0.02 * norm) ** 2)
    return sizes * faded + (second - sizes * smooth_second) * whole[..., None]


def symbolic_traces(
    G: TensorVariable,
    bases: list[Array],
    rho: TensorVariable,
    logdet: TensorVariable,
    pt: ModuleType,
) -> TensorVariable:
    """Those of `LearnedTraces` for a dense G of radius 1, given pytensor.tensor."""
    sizes, basis = np.array([q.shape[1] for q in bases]), np.hstack(bases)
    members, lagged = np.repeat(np.eye(len(bases)), sizes, axis=1), G @ basis
    first, second = (pt.dot(members, (q * lagged).sum(0)) for q in (basis, G.T @ basis))
    # In one flat vector the terms and their gradients fuse, and compile far sooner.
    each, orders = np.repeat(np.eye(len(bases)), _LEARNED_TERMS, 1), np.tile(_ORDERS, len(bases))
    terms = _fading(pt.dot(each.T / sizes, first), rho, rho**orders, orders, pt)
    moments = first / sizes, second, (G * G.T).sum(), (G * G).sum()
    return _from_two_moments(pt.dot(each, terms), logdet, sizes, *moments, math=pt)


def _flattened(matrices: list[Matrix]) -> Matrix:
    """Each as one row."""
    if isinstance(matrices[0], np.ndarray):
        return np.reshape(matrices, (len(matrices), -1))
    return sp.vstack([matrix.reshape(1, -1) for matrix in matrices], "csr")


class PolynomialTraces:
    """For A = sum_k theta_k B_k, whose m_j is a polynomial in theta with known coefficients."""

    def __init__(self, members: Sequence[Sparse], scales: Array, bases: Sequence[Matrix]) -> None:
        self._scales, members = scales, [b / scale for b, scale in zip(members, scales)]
        shares = np.random.default_rng(0).dirichlet(np.full(len(members), 5.0))
        mix: Sparse = sum(share * member for share, member in zip(shares, members))
        self._of_whole, self._polynomials = np.zeros(len(bases)), {}
        for j, basis in enumerate(bases):
            low = np.zeros(0) if isinstance(basis, np.ndarray) else _sparse_moments(mix, basis)
            if len(low) and _is_share_of_whole(mix, low, basis.shape[1]):
                self._of_whole[j] = basis.shape[1] / basis.shape[0]
            else:
                self._polynomials[j] = _polynomials(members, basis)

    def __call__(self, theta: Array, logdet: Array) -> Array:
        out = np.outer(logdet, self._of_whole)
        for j, (exponents, coefficients) in self._polynomials.items():
            orders = np.arange(1, (last := coefficients.shape[1]) + 1)
            for some in blocks(len(theta), len(exponents)):
                powers = (theta[some] * self._scales).T[..., None] ** np.arange(last + 1)
                monomials = reduce(np.multiply, (p[:, e] for p, e in zip(powers, exponents.T)))
                moments = monomials @ coefficients
                before, after = moments[:, -3:-1], moments[:, -2:]
                rate = (before * after).sum(axis=1) / ((before**2).sum(axis=1) + 1e-300)
                rate = np.clip(rate, -_TRUSTED, 1 - 1e-9)
                tail = moments[:, -1] * rate * hyp2f1(1, last + 1, last + 2, rate) / (last + 1)
                out[some, j] = -moments @ (1 / orders) - tail
        return out


def _polynomials(members: Sequence[Sparse], basis: Matrix) -> tuple[Array, Array]:
    """The exponents of each monomial, and its coefficients in m_1, m_2 and so on."""
    (n, size), k, links = basis.shape, len(members), sum(member.nnz for member in members)
    if not isinstance(basis, np.ndarray):
        is_cheap = 32 * links * size <= _EXACT_WORK / 10 or size <= PROBES
        basis = basis.toarray() if is_cheap else basis @ probes(size) / np.sqrt(PROBES)
    most = np.clip(_EXACT_WORK / (links * max(basis.shape[1], 1)), 100, _MOST_MONOMIALS)
    last = max(j for j in range(3, 33) if j == 3 or comb(j + k, k) <= most)
    steps, traces = np.eye(k, dtype=int), defaultdict[tuple[int, ...], float](float)
    for some in blocks(basis.shape[1], n * comb(last + k - 1, last), 2**23):
        words = {(0,) * k: (columns := basis[:, some])}  # sums of products, by their exponents
        for _ in range(last):
            longer: dict[tuple[int, ...], Array] = {}
            for (exponents, word), (step, member) in product(words.items(), zip(steps, members)):
                key = tuple(exponents + step)
                longer[key] = longer.get(key, 0.0) + member @ word
            for key, word in (words := longer).items():
                traces[key] += np.vdot(columns, word)
    every = np.array(list(traces), dtype=int).reshape(-1, k)
    return every, np.eye(last)[every.sum(axis=1) - 1] * np.array(list(traces.values()))[:, None]
