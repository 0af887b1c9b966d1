"""Tell whether some durations plainly mix a short kind and a long one, and where to part them."""

import math

import numpy as np
from jaxtyping import Float
from scipy import special

_FEWEST = 3  # of each kind
_APART = 10  # the least ratio of the kinds' means
_LEAST_SHARE = 0.1  # of the stops for the short kind, and of the hours for the long one
_MOST_CONFUSED = 0.3  # the share of the rarer kind that may be taken for the other
_NARROWEST = 0.25  # the least coefficient of variation, lest rounded times make a spike
_ROUNDS = 8
_MOST_POINTS = 5000

_Weights = Float[np.ndarray, "starts n"]
_Values = Float[np.ndarray, " n"]


def parting(hours: _Values, tries: int = 1) -> float | None:
    """The length that parts short durations from long ones, or None if they are of one kind.

    Mixtures of two gamma and of two lognormal distributions are fitted by expectation-maximisation.
    The better must beat the best single distribution by a wide margin, with its kinds far apart.
    The margin grows with `tries`, the number of samples that are being looked at in this way.
    """
    hours = np.sort(hours[hours > 0])
    if len(hours) < 4 * _FEWEST or hours[-_FEWEST] < _APART * hours[int(_LEAST_SHARE * len(hours))]:
        return None
    hours, counts = _grouped(hours)
    logs = np.log(hours)
    total = counts.sum()
    # Each start calls everything above one point long: at a few quantiles, and at the widest gaps.
    below = np.cumsum(counts)[:-1]
    allowed = np.flatnonzero((below >= _LEAST_SHARE * total) & (below <= total - _FEWEST))
    if not len(allowed):
        return None
    widest = allowed[np.argsort(np.diff(logs)[allowed])[-2:]]
    cuts = np.unique([*widest, *allowed[(np.array([0.2, 0.6, 0.95]) * len(allowed)).astype(int)]])
    single = -math.inf
    best = -math.inf
    is_long = np.zeros(len(hours))
    for density in (_gamma, _lognormal):
        single = max(single, float(density(hours, logs, counts[None])[0] @ counts))
        long = (np.arange(len(hours)) > cuts[:, None]).astype(float)
        mixed = np.zeros_like(long)
        for _ in range(_ROUNDS):
            weights = np.concatenate([1 - long, long]) * counts + 1e-12
            joint = density(hours, logs, weights) + np.log(weights.sum(1, keepdims=True) / total)
            mixed = np.logaddexp(*np.split(joint, 2))
            long = np.exp(joint[len(cuts) :] - mixed)
        if (likelihoods := mixed @ counts).max() > best:
            best = float(likelihoods.max())
            is_long = long[likelihoods.argmax()]
    # This is the Bayesian information criterion for three more parameters, with a margin.
    if 2 * (best - single) < 3 * math.log(total) + 2 + 2 * math.log(tries):
        return None
    return _plain_cut(hours, counts, is_long)


def _grouped(hours: _Values) -> tuple[_Values, _Values]:
    """Sorted durations as values with counts. Many are put in bins 1% wide, to bound the work."""
    keys = np.round(100 * np.log(hours)) if len(hours) > _MOST_POINTS else hours
    _, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
    return np.add.reduceat(hours, firsts) / counts, counts.astype(float)


def _plain_cut(hours: _Values, counts: _Values, is_long: _Values) -> float | None:
    """The cut that confuses the fewest durations, if it gives two kinds that matter."""
    confused = np.cumsum(counts * is_long) + np.cumsum((counts * (1 - is_long))[::-1])[::-1]
    cut = int(np.argmin(confused[1:] - (counts * is_long)[1:])) + 1  # the first long one
    wrong = confused[cut] - counts[cut] * is_long[cut]
    short = counts[:cut].sum()
    long = counts[cut:].sum()
    short_hours = counts[:cut] @ hours[:cut]
    long_hours = counts[cut:] @ hours[cut:]
    is_plain = (
        min(short, long) >= _FEWEST
        and wrong <= _MOST_CONFUSED * min(short, long)
        and long_hours / long >= _APART * short_hours / short
        and short >= _LEAST_SHARE * (short + long)
        and long_hours >= _LEAST_SHARE * (short_hours + long_hours)
    )
    return math.sqrt(hours[cut - 1] * hours[cut]) if is_plain else None


def _mean(values: _Values, weights: _Weights) -> Float[np.ndarray, "starts 1"]:
    return (weights @ values / weights.sum(1))[:, None]


def _lognormal(hours: _Values, logs: _Values, weights: _Weights) -> _Weights:
    """The log-density of the logarithms under the lognormal that fits each row of weights."""
    centre = _mean(logs, weights)
    variance = np.maximum(_mean(logs**2, weights) - centre**2, _NARROWEST**2)
    return -((logs - centre) ** 2 / variance + np.log(2 * np.pi * variance)) / 2


def _gamma(hours: _Values, logs: _Values, weights: _Weights) -> _Weights:
    """The same for a gamma distribution, whose shape is within 1.5% of the likeliest."""
    mean = _mean(hours, weights)
    spread = np.maximum(np.log(mean) - _mean(logs, weights), _NARROWEST**2 / 2)
    shape = (3 - spread + np.sqrt((spread - 3) ** 2 + 24 * spread)) / (12 * spread)
    return shape * (logs + np.log(shape / mean) - hours / mean) - special.gammaln(shape)
