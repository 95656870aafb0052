"""R-hat and the effective sample size of every entry of a posterior.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as ArviZ
computes them, and a test holds the two to the same values. ArviZ takes one entry at a time, which
is too slow for a fit with thousands. Here a block of entries goes through each step together.
"""

import functools
from collections.abc import Mapping

import numpy as np
from scipy import fft, special

_BLOCK = 128_000  # numbers, so that the working arrays stay in cache however large the fit is
_TAILS = (0.05, 0.95)
_FAILED = 99.0  # stands for an R-hat that is infinite or undefined, which JSON cannot hold


def convergence(sites: Mapping[str, np.ndarray]) -> tuple[float, float]:
    """Give the largest rank-normalised R-hat and the smallest bulk or tail effective sample size,
    over all entries of sites [chain, draw, ...]. An entry that is constant has neither."""
    rhats, sizes = [], []
    for site in sites.values():
        chains, draws = site.shape[:2]
        entries = site.reshape(chains, draws, -1)
        width = max(_BLOCK // (chains * draws), 1)
        for start in range(0, entries.shape[-1], width):
            block = np.moveaxis(entries[..., start : start + width], -1, 0).astype(float, "C")
            if not np.isfinite(block).all():
                return _FAILED, 0.0
            if (varies := np.ptp(block, axis=(1, 2)) > 0).any():
                rhat, size = _by_entry(block[varies])
                rhats.append(rhat.max())
                sizes.append(size.min())
    if not rhats:
        return _FAILED, 0.0
    return float(min(max(rhats), _FAILED)), float(min(sizes))


def _by_entry(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Diagnose draws [entry, chain, draw]. Each chain is split in two, so that a trend shows."""
    half = draws.shape[-1] // 2
    split = np.concatenate([draws[..., :half], draws[..., -half:]], 1)
    scores, ordered = _normal_scores(split)
    count = ordered.shape[1]
    median = ordered[:, count // 2 - 1 : count // 2 + 1].mean(1)
    folded, _ = _normal_scores(np.abs(split - median[:, None, None]))
    limits = [ordered[:, int(level * (count - 1)), None, None] for level in _TAILS]
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = np.fmax(_rhat(scores), _rhat(folded))
        sizes = [_effective_size(each) for each in (scores, *(split <= at for at in limits))]
    return np.nan_to_num(rhat, nan=_FAILED), np.min(sizes, 0)


@functools.cache
def _score_table(count: int) -> np.ndarray:
    """Give Blom's normal scores of the ranks 1, 1.5, 2, ..., count."""
    return special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _normal_scores(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each draw's score among its entry's draws, and those draws in order. Ties, which a
    rejected move makes, share the mean of their ranks."""
    flat = draws.reshape(len(draws), -1)
    count = flat.shape[1]
    order = (flat.argsort() + count * np.arange(len(flat))[:, None]).ravel()
    ordered = flat.ravel()[order]
    opens_run = np.append(True, ordered[1:] != ordered[:-1])
    opens_run[::count] = True
    first = np.flatnonzero(opens_run)
    length = np.diff(first, append=len(ordered))
    scores = np.empty(len(ordered))
    scores[order] = _score_table(count)[2 * (first % count) + length - 1].repeat(length)
    return scores.reshape(draws.shape), ordered.reshape(flat.shape)


def _rhat(draws: np.ndarray) -> np.ndarray:
    within, between = draws.var(2, ddof=1).mean(1), draws.mean(2).var(1, ddof=1)
    return np.sqrt(between / within + 1 - 1 / draws.shape[2])


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """Sum each entry's autocorrelations, as far as Geyer's initial monotone sequence goes."""
    entries, chains, length = draws.shape
    means, padded = draws.mean(2), fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(draws - means[..., None], padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(1)
    covariance = fft.irfft(power, padded)[:, :length] / length  # [entry, lag]
    within = covariance[:, :1] * length / (length - 1)
    variance = covariance[:, :1] + means.var(1, ddof=1, keepdims=True)
    correlation = 1 - (within - covariance) / variance
    correlation[:, 0] = 1

    # The sums of neighbouring lags count until the first that is not positive, and never rise.
    lags = 2 * ((length - 1) // 2)
    even = correlation[:, :lags:2]
    pairs = even + correlation[:, 1:lags:2]
    counted = np.logical_and.accumulate(pairs > 0, 1)
    counted[:, -1] = False
    total = (np.minimum.accumulate(pairs, 1) * counted).sum(1)
    # The next even lag is added too, which steadies the estimate for antithetic chains.
    following = np.arange(entries), counted.sum(1)
    last = np.where(pairs[following] >= 0, even[following], even[following].clip(0))
    count = chains * length
    time = np.maximum(2 * total - 1 + last, 1 / np.log10(count))
    return np.where(variance[:, 0] > 0, count / time, count)
