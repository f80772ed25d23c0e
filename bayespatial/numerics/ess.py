"""Bulk ESS and rank-normalised R-hat for many quantities at once (Vehtari et al. 2021).

They are ArviZ's numbers, which come one at a time. Arrays are quantities by chains by draws.
"""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri

from bayespatial.base.arrays import Array, blocks
from bayespatial.base.parallel import threaded

_FEWEST_DRAWS = 4


def _halved(chains: Array) -> Array:
    half = chains.shape[-1] // 2
    return np.concatenate([chains[..., :half], chains[..., -half:]], axis=1)


def _normal_scores(chains: Array) -> Array:
    """Of the ranks over all chains. Equal draws share the mean of theirs."""
    flat = chains.reshape(len(chains), -1)
    size, out = flat.shape[1], np.empty(flat.shape)
    scores = ndtri((np.arange(2 * size + 2) / 2 - 3 / 8) / (size + 1 / 4))  # by twice the rank
    for row, draws, order in zip(out, flat, flat.argsort(axis=1)):
        ranked = draws[order]
        edges = np.flatnonzero(np.concatenate([[True], ranked[1:] != ranked[:-1], [True]]))
        row[order] = np.repeat(scores[edges[1:] + edges[:-1] + 1], np.diff(edges))
    return out.reshape(chains.shape)


def _variances(chains: Array) -> tuple[Array, Array]:
    """Within the chains, and in all."""
    within, length = chains.var(axis=2, ddof=1).mean(axis=1), chains.shape[2]
    return within, within * (1 - 1 / length) + chains.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(chains: Array) -> Array:
    within, whole = _variances(chains)
    return np.sqrt(whole / within)


def _effective_size(chains: Array) -> Array:
    """By Geyer's initial monotone sequence."""
    (within, whole), length, total = _variances(chains), chains.shape[2], chains[0].size
    padded = next_fast_len(2 * length)
    waves = rfft(chains - chains.mean(axis=2, keepdims=True), padded)
    covariances = irfft((waves.real**2 + waves.imag**2).mean(axis=1), padded)[:, :length] / length
    correlations = 1 - (within[:, None] - covariances) / whole[:, None]
    correlations[:, 0] = 1.0
    most = max((length - 1) // 2, 1)
    pairs = correlations[:, : 2 * most].reshape(len(chains), most, 2).sum(axis=2)
    last = np.c_[~(pairs[:, :-1] > 0), np.ones(len(pairs), bool)].argmax(axis=1)
    summed = (np.minimum.accumulate(pairs, axis=1) * (np.arange(most) < last[:, None])).sum(axis=1)
    rows = np.arange(len(pairs))
    beyond = correlations[rows, 2 * last]
    beyond *= (beyond > 0) | (pairs[rows, last] >= 0)
    sizes = total / np.maximum(2 * summed - 1 + beyond, 1 / np.log10(total))
    return np.where(np.ptp(chains, axis=(1, 2)) > 0, sizes, total)


def _of_some(chains: Array) -> Array:
    # One chain is judged by its two halves, each of which is halved as a chain is.
    several = chains if chains.shape[1] > 1 else _halved(chains[..., : chains.shape[2] // 2 * 2])
    out = np.full((2, len(chains)), np.nan)
    if chains.shape[2] >= _FEWEST_DRAWS:
        out[0] = _effective_size(scores := _normal_scores(_halved(chains)))
    if several.shape[2] >= _FEWEST_DRAWS:
        halves = _halved(several)
        folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
        bulk = _r_hat(scores if several is chains else _normal_scores(halves))
        tail = _r_hat(_normal_scores(folded))
        out[1] = np.where(tail > bulk, tail, bulk)
    return np.where(np.isnan(chains).any(axis=(1, 2)), np.nan, out)


def ess_and_rhat(chains: Array) -> tuple[Array, Array]:
    """For an array of chains by draws by quantities."""
    by_variable = np.ascontiguousarray(np.moveaxis(chains, -1, 0), float)
    with np.errstate(all="ignore"):
        runs = blocks(len(by_variable), chains[..., :1].size, 2**17)
        ess, r_hat = np.hstack(
            [np.empty((2, 0)), *threaded(lambda r: _of_some(by_variable[r]), runs)]
        )
    return ess, r_hat
