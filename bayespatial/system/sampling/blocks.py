"""Gibbs steps for blocks of coefficients in regressions whose errors regress on one another.

With v_r = y_r - X_r b_r, the errors that are independent are

    e_r = v_r - sum over k < r of (slope_rk v_k + average_rk shared_k),

where slope_rk, at each row, and its average are linear in b_r, and shared_k is part of X_k b_k.
A block is any set of columns in which all the errors are linear. The effects of one grouping are
eliminated group by group, and a smoothing parameter is drawn with its term integrated out.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bayespatial.base.arrays import Array
from bayespatial.base.jit import compiled

_TRIES = 2  # of a new smoothing parameter, in each step
_PANEL = 24


class Columns(NamedTuple):
    """Those of all the regressions, side by side."""

    y: Array  # regressions by rows
    values: Array  # columns by rows
    slopes: Array  # what each adds to slope_rk
    averages: Array  # and to its average
    owner: Array  # r
    source: Array  # k, or -1
    is_shared: Array
    first: Array  # its coefficient, or that of its first group
    groups: Array  # how many coefficients it has
    grouping: Array  # a row of `codes`, or -1
    codes: Array


class Shrinkage(NamedTuple):
    """The coefficients' normal priors, and the half-normal ones of their smoothing parameters."""

    mean: Array
    precision: Array  # where no smoothing parameter sets it
    penalties: Array  # smoothing parameters by coefficients
    tau_scale: Array


class Block(NamedTuple):
    columns: Array  # those of its one grouping come first
    effects: Array  # their coefficients, by group
    dense: Array  # the coefficients of the others
    terms: Array  # whose taus it draws: rows of first column, end column, first tau and end tau


class Fit(NamedTuple):
    residuals: Array
    shared: Array
    slopes: Array
    averages: Array


@compiled
def _add(data: Columns, fit: Fit, columns: Array, change: Array) -> None:
    """Let the coefficients of some columns change."""
    values, slopes, codes, (residuals, shared, sums, averages) = (
        data.values,
        data.slopes,
        data.codes,
        fit,
    )
    steps = np.empty(values.shape[1])
    for c in columns:
        r, k, grouping, first = data.owner[c], data.source[c], data.grouping[c], data.first[c]
        if grouping < 0:
            steps.fill(change[first])
        else:
            for i in range(len(steps)):
                steps[i] = change[first + codes[grouping, i]]
        for i in range(len(steps)):
            residuals[r, i] -= values[c, i] * steps[i]
        if data.is_shared[c]:
            for i in range(len(steps)):
                shared[r, i] += values[c, i] * steps[i]
        if k >= 0:
            averages[r, k] += data.averages[c] * change[first]
            for i in range(len(steps)):
                sums[r, k, i] += slopes[c, i] * steps[i]


def fitted(data: Columns, theta: Array) -> Fit:
    size, n = data.y.shape
    fit = Fit(data.y.copy(), np.zeros((size, n)), np.zeros((size, size, n)), np.zeros((size, size)))
    _add(data, fit, np.arange(len(data.owner)), theta)
    return fit


@compiled
def errors_of(fit: Fit) -> Array:
    (residuals, shared, slopes, averages), out = fit, fit.residuals.copy()
    for r in range(len(out)):
        for k in range(r):
            for i in range(out.shape[1]):
                out[r, i] -= slopes[r, k, i] * residuals[k, i] + averages[r, k] * shared[k, i]
    return out


@compiled
def whitened(data: Columns, fit: Fit, roots: Array, columns: Array) -> Array:
    """How fast each column lowers the errors that some reach and, last, those errors."""
    values, slopes, (residuals, shared, sums, averages) = data.values, data.slopes, fit
    (size, n), errors, lowest = roots.shape, errors_of(fit), len(roots)
    for c in columns:
        lowest = min(lowest, data.owner[c])
    out = np.empty((len(columns) + 1, size - lowest, n))
    for s in range(lowest, size):
        for j, c in enumerate(columns):
            r, k, row = data.owner[c], data.source[c], out[j, s - lowest]
            if s < r:
                row.fill(0.0)
            elif s > r:
                average = averages[s, r] * data.is_shared[c]
                for i in range(n):
                    row[i] = roots[s, i] * values[c, i] * (average - sums[s, r, i])
            elif k < 0:
                for i in range(n):
                    row[i] = roots[s, i] * values[c, i]
            else:
                average = data.averages[c]
                for i in range(n):
                    through = slopes[c, i] * residuals[k, i] + average * shared[k, i]
                    row[i] = roots[s, i] * (values[c, i] + through)
        for i in range(n):
            out[-1, s - lowest, i] = roots[s, i] * errors[s, i]
    return out.reshape(len(out), (size - lowest) * n)


@compiled
def _by_group(rows: Array, codes: Array, width: int, groups: int) -> Array:
    """The products of all columns with the first `width`, within each group."""
    sums, row = np.zeros((groups, width, len(rows))), np.zeros(len(rows))
    for start in range(0, rows.shape[1], len(codes)):
        for i, g in enumerate(codes):
            for j in range(len(row)):
                row[j] = rows[j, start + i]
            for a in range(width):
                factor = row[a]
                if factor != 0:
                    for j in range(len(row)):
                        sums[g, a, j] += factor * row[j]
    out = np.empty((len(rows), width, groups))
    for a in range(width):
        for j in range(len(rows)):
            for g in range(groups):
                out[j, a, g] = sums[g, a, j]
    return out


@compiled
def _add_gram(gram: Array, rows: Array, sign: float) -> None:
    """Numba's BLAS has no symmetric product, so panels skip most of one triangle."""
    for start in range(0, len(rows), _PANEL):
        panel = np.dot(rows[start : start + _PANEL], rows[start:].T)
        for a in range(len(panel)):
            for b in range(a, panel.shape[1]):
                gram[start + a, start + b] += sign * panel[a, b]
                gram[start + b, start + a] = gram[start + a, start + b]


@compiled
def _eliminate(products: Array, where: Array, precision: Array, offset: Array) -> float:
    """Turn each group's [H, more, gradient], with the priors added, into L^-1 times it; LL' = H.

    It returns the log density with these coefficients integrated out, up to a constant.
    """
    (size, width, groups), density, ratio = products.shape, 0.0, 1.0
    factors = np.empty(groups)
    for a in range(width):
        for b in range(a):
            for g in range(groups):
                factors[g] = products[a, b, g]
            for j in range(a, size):
                for g in range(groups):
                    products[j, a, g] -= factors[g] * products[j, b, g]
        for g in range(groups):
            own, gap = precision[where[a, g]], offset[where[a, g]]
            products[a, a, g] += own
            products[-1, a, g] -= own * gap
            factors[g] = 1 / np.sqrt(products[a, a, g])
            density += (products[-1, a, g] * factors[g]) ** 2 - own * gap**2
            ratio *= own * factors[g] ** 2
            if ratio < 1e-150:  # one logarithm serves many factors
                density, ratio = density + np.log(ratio), 1.0
        for j in range(a, size):
            for g in range(groups):
                products[j, a, g] *= factors[g]
    return (density + np.log(ratio)) / 2


@compiled
def _draw(factors: Array, known: Array, rng: Generator) -> Array:
    """Eliminated coefficients' changes, by group, given those of the columns beyond them."""
    width, groups = factors.shape[1:]
    out = np.empty((width, groups))
    for a in range(width - 1, -1, -1):
        for g in range(groups):
            out[a, g] = factors[-1, a, g] + rng.standard_normal()
        for j, step in enumerate(known):
            for g in range(groups):
                out[a, g] -= factors[width + j, a, g] * step
        for g in range(groups):
            for b in range(a + 1, width):
                out[a, g] -= factors[b, a, g] * out[b, g]
            out[a, g] /= factors[a, a, g]
    return out


@compiled
def _own_part(products: Array, start: int, stop: int) -> Array:
    """[H, gradient] of some columns alone."""
    out = np.empty((stop - start + 1, stop - start, products.shape[2]))
    for j in range(len(out)):
        row = start + j if j < stop - start else len(products) - 1
        for a in range(stop - start):
            for g in range(products.shape[2]):
                out[j, a, g] = products[row, start + a, g]
    return out


@compiled
def _smooth(
    priors: Shrinkage,
    products: Array,
    where: Array,
    term: Array,
    state: tuple[Array, Array, Array],
    rng: Generator,
) -> None:
    """Metropolis steps on a term's log taus, with all the coefficients `where` integrated out."""
    (tau, precision, offset), own = state, where[term[0] : term[1]].ravel()
    penalties, width = priors.penalties, len(where)

    def set_precision() -> None:
        for at in own:
            precision[at] = priors.precision[at]
            for t in range(term[2], term[3]):
                precision[at] += penalties[t, at] / tau[t] ** 2

    current = _eliminate(_own_part(products, 0, width), where, precision, offset)
    for t in range(term[2], term[3]):
        for _ in range(_TRIES):
            # A term that the data determine needs short steps, and one that they do not long ones.
            reach = 2.5 * (0.6 / np.sqrt(len(own))) ** (rng.random() ** 2)
            old, step = tau[t], reach * rng.standard_normal()
            tau[t] = old * np.exp(step)
            set_precision()
            proposed = _eliminate(_own_part(products, 0, width), where, precision, offset)
            ratio = step + (old**2 - tau[t] ** 2) / (2 * priors.tau_scale[t] ** 2)
            if np.log(rng.random()) < ratio + proposed - current:
                current = proposed
            else:
                tau[t] = old
    set_precision()


@compiled
def _dense_step(
    gram: Array, where: Array, precision: Array, offset: Array, rng: Generator
) -> Array:
    for a, at in enumerate(where):
        gram[a, a] += precision[at]
        gram[a, -1] = gram[-1, a] = gram[-1, a] - precision[at] * offset[at]
    gram[-1, -1] = 1e200  # the gradient only rides along
    lower, out = np.linalg.cholesky(gram), np.empty(len(where))
    for a in range(len(out) - 1, -1, -1):
        total = lower[-1, a] + rng.standard_normal()
        for b in range(a + 1, len(out)):
            total -= lower[b, a] * out[b]
        out[a] = total / lower[a, a]
    return out


@compiled
def draw_block(
    data: Columns,
    priors: Shrinkage,
    block: Block,
    fit: Fit,
    roots: Array,
    theta: Array,
    tau: Array,
    precision: Array,
    rng: Generator,
) -> None:
    """`roots` are those of the errors' precisions. `fit` and the next three are updated."""
    columns, effects, dense, terms = block
    rows, width, size = whitened(data, fit, roots, columns), len(effects), len(dense)
    change, offset, gram = np.zeros(len(theta)), theta.copy(), np.zeros((size + 1, size + 1))
    for at in range(len(offset)):
        offset[at] -= priors.mean[at]
    state, groups = (tau, precision, offset), np.zeros((len(rows), 0, 0))
    _add_gram(gram, rows[width:], 1.0)
    if width:
        groups = _by_group(rows, data.codes[data.grouping[columns[0]]], width, effects.shape[1])
        for term in terms:
            if term[0] < width:
                _smooth(priors, groups, effects, term, state, rng)
        _eliminate(groups, effects, precision, offset)
        _add_gram(gram, groups.reshape(len(rows), effects.size)[width:], -1.0)
    moved, none = np.zeros(size), np.zeros(0)
    for term in terms:
        if term[0] >= width:
            start, stop, own = term[0] - width, term[1] - width, term.copy()
            own[0], own[1] = 0, stop - start
            products = _own_part(gram.reshape(size + 1, size + 1, 1), start, stop)
            where = dense[start:stop].reshape(stop - start, 1)
            _smooth(priors, products, where, own, state, rng)
            _eliminate(products, where, precision, offset)
            for a, step in enumerate(_draw(products, none, rng).ravel()):
                moved[start + a] += step
                offset[dense[start + a]] += step
                for b in range(size):
                    gram[size, b] -= gram[start + a, b] * step
    for a, step in enumerate(_dense_step(gram, dense, precision, offset, rng)):
        moved[a] = change[dense[a]] = moved[a] + step
    for a, step in enumerate(_draw(groups, moved, rng).ravel()):
        change[effects[a // effects.shape[1], a % effects.shape[1]]] = step
    _add(data, fit, columns, change)
    for at in range(len(theta)):
        theta[at] += change[at]


@compiled
def _row_weights(fit: Fit, roots: Array, r: int, is_shared: bool) -> tuple[Array, Array]:
    """The curvature and the slope of the log likelihood in regression r's fit at each row."""
    errors, n = errors_of(fit), roots.shape[1]
    weights, pulls = np.zeros(n), np.zeros(n)
    for s in range(r, len(roots)):
        for i in range(n):
            rate = 1.0 if s == r else fit.averages[s, r] * is_shared - fit.slopes[s, r, i]
            weights[i] += (roots[s, i] * rate) ** 2
            pulls[i] += roots[s, i] ** 2 * rate * errors[s, i]
    return weights, pulls


@compiled
def draw_terms(
    data: Columns,
    priors: Shrinkage,
    terms: Array,
    fit: Fit,
    roots: Array,
    theta: Array,
    tau: Array,
    precision: Array,
    rng: Generator,
) -> None:
    """One term after another with its taus, which costs far less than a block of them all.

    The terms have one owner, and all or none are shared. Only the last regression's have slopes.
    """
    values, slopes, (residuals, shared, _, _), n = data.values, data.slopes, fit, roots.shape[1]
    weights, pulls = _row_weights(fit, roots, data.owner[terms[0, 0]], data.is_shared[terms[0, 0]])
    change, offset, scaled = np.zeros(len(theta)), theta - priors.mean, np.empty(n)
    for term in terms:
        start, size, own = term[0], term[1] - term[0], term.copy()
        rows, k, first = values[start : term[1]], data.source[start], data.first[start]
        if k >= 0:
            rows = rows.copy()
            for a in range(size):
                average = data.averages[start + a]
                for i in range(n):
                    rows[a, i] += slopes[start + a, i] * residuals[k, i] + average * shared[k, i]
        is_grouped = data.grouping[start] >= 0
        codes = data.codes[data.grouping[start]] if is_grouped else np.zeros(1, np.int64)
        groups = data.groups[start]
        products = np.zeros((size + 1, size, groups))
        if is_grouped:
            for i, g in enumerate(codes):
                products[0, 0, g] += weights[i] * rows[0, i] ** 2
                products[1, 0, g] += pulls[i] * rows[0, i]
        for a in range(0 if is_grouped else size):
            total = 0.0
            for i in range(n):
                scaled[i] = weights[i] * rows[a, i]
                total += pulls[i] * rows[a, i]
            products[size, a, 0] = total
            for b in range(a, size):
                total = 0.0
                for i in range(n):
                    total += scaled[i] * rows[b, i]
                products[b, a, 0] = total
        where, own[0], own[1] = (
            np.arange(first, first + size * groups).reshape(size, groups),
            0,
            size,
        )
        _smooth(priors, products, where, own, (tau, precision, offset), rng)
        _eliminate(products, where, precision, offset)
        steps = _draw(products, scaled[:0], rng)
        for a, step in enumerate(steps.ravel()):
            change[first + a] = step
            theta[first + a] += step
        if is_grouped:
            for i, g in enumerate(codes):
                pulls[i] -= weights[i] * rows[0, i] * steps[0, g]
        for a in range(0 if is_grouped else size):
            step = steps[a, 0]
            for i in range(n):
                pulls[i] -= weights[i] * rows[a, i] * step
    for term in terms:
        _add(data, fit, np.arange(term[0], term[1]), change)
