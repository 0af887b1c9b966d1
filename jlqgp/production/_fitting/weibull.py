"""Estimate life and repair distributions from observed times, some of which are censored."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import optimize, special

FEWEST_FOR_SHAPE = 5  # with fewer failures or repairs, the distribution is taken to be exponential
SHAPES = (0.1, 100.0)  # the range in which a Weibull shape is looked for

_TAIL = 0.025  # of each side of a 95% interval
_Z = float(special.ndtri(1 - _TAIL))
_LOG_SHAPES = (math.log(0.01), math.log(1000))  # where interval ends are looked for


class Interval(NamedTuple):
    """An estimate with its 95% confidence interval. A field is None if the data cannot give it.

    Attributes:
        value: the estimate.
        low, high: the ends of the interval.
    """

    value: float | None = None
    low: float | None = None
    high: float | None = None


class Sample(NamedTuple):
    """Lengths of time. One that is not complete is censored: the true length is greater.

    They are in order, each with the row that ends it, or for the last life begins it.
    """

    hours: Float[np.ndarray, " n"]
    complete: Bool[np.ndarray, " n"]
    rows: Int[np.ndarray, " n"]

    @classmethod
    def of(cls, entries: list[tuple[float, bool, int]]) -> "Sample":
        """From triples of the hours, whether they are complete, and the row."""
        hours, complete, rows = np.reshape(entries, (-1, 3)).T
        return cls(hours.copy(), complete.astype(bool), rows.astype(int))

    @classmethod
    def joined(cls, samples: list["Sample"]) -> "Sample":
        return cls(*(np.concatenate(parts) for parts in zip(*samples, strict=True)))

    def select(self, which: Bool[np.ndarray, " n"] | slice) -> "Sample":
        return Sample(*(part[which] for part in self))

    @property
    def completed(self) -> int:
        return int(self.complete.sum())


def fit_life(lives: Sample, with_shape: bool = True) -> tuple[Interval, Interval]:
    """The mean and the shape of a Weibull life, by maximum likelihood.

    The intervals hold every value that a likelihood-ratio test accepts. Under heavy censoring they
    are far from symmetric, which is why the normal approximation is not used. Where the data cannot
    give a shape, or `with_shape` is off, it is 1 and has no interval. Complete lives must be longer
    than 0.
    """
    if with_shape and lives.completed >= FEWEST_FOR_SHAPE:
        likelihood = _Weibull(lives)
        if likelihood.has_peak:
            return likelihood.estimates()
    return _exponential_mean(lives), Interval(1.0 if lives.completed else None)


def best_life(lives: Sample) -> tuple[float, float]:
    """The mean and the shape of `fit_life`, without the intervals that take most of its time.

    At least one life must be complete.
    """
    if lives.completed >= FEWEST_FOR_SHAPE:
        likelihood = _Weibull(lives)
        if likelihood.has_peak:
            shape, log_mean = likelihood.peak()
            return likelihood.unit * math.exp(log_mean), shape
    return float(lives.hours.sum()) / lives.completed, 1.0


def fit_duration(durations: Sample) -> tuple[Interval, float | None]:
    """The mean of a repair or maintenance time, and its coefficient of variation."""
    count = durations.completed
    total = float(durations.hours.sum())
    if not (count and total):
        return Interval(0.0 if count else None), None
    finished = durations.hours[durations.complete]
    if count < FEWEST_FOR_SHAPE or not finished.any():
        return _exponential_mean(durations), None
    mean = total / count
    spread = round(float(finished.std(ddof=1) / finished.mean()), 12)
    if not spread:
        return Interval(mean, mean, mean), 0.0
    # A sum of gamma times is gamma. Student's t widens it, since the spread is estimated too.
    shape = count * (_Z / special.stdtrit(count - 1, 1 - _TAIL) / spread) ** 2
    low, high = mean * shape / special.gammaincinv(shape, [1 - _TAIL, _TAIL])
    return Interval(mean, float(low), float(high)), spread


def cumulative_hazard(
    ages: Float[np.ndarray, " n"], mean: float, shape: float
) -> Float[np.ndarray, " n"]:
    """Minus the logarithm of the chance that a Weibull life lasts beyond each age."""
    return (ages * math.gamma(1 + 1 / shape) / mean) ** shape


def fitted_cycle(
    lives: Sample, maintained: Bool[np.ndarray, " n"], mean: float, shape: float
) -> tuple[float, float]:
    """The mean time from one stop to the next, and the chance that the next is a failure.

    The life is Weibull. Maintenance comes at the ages at which it ended the `maintained` lives, by
    the Kaplan-Meier estimate in which failures are the censored times.
    """
    order = np.lexsort((~maintained, lives.hours))
    due = maintained[order]
    at_risk = np.arange(len(order), 0, -1)[due]
    # The chance that maintenance falls due at each of those ages, and last, that it never does.
    chances = -np.diff(np.r_[1.0, np.cumprod(1 - 1 / at_risk), 0.0])
    hazard = np.r_[cumulative_hazard(lives.hours[order][due], mean, shape), np.inf]
    running = mean * chances @ special.gammainc(1 / shape, hazard)
    return float(running), float(chances @ -np.expm1(-hazard))


def _exponential_mean(sample: Sample) -> Interval:
    """The mean of exponential times, with its chi-squared interval."""
    count = sample.completed
    total = float(sample.hours.sum())
    if not count:
        return Interval(low=total / -math.log(2 * _TAIL))  # one-sided
    # With a censored time, the next failure might have been just about to come.
    upper_count = count + (count < len(sample.hours))
    low, high = total / special.gammaincinv([upper_count, count], [1 - _TAIL, _TAIL])
    return Interval(total / count, float(low), float(high))


class _Weibull:
    """The log-likelihood of censored Weibull lives.

    Times are in units of the longest life, so that their powers cannot overflow.
    """

    def __init__(self, lives: Sample) -> None:
        self.unit = float(lives.hours.max())
        self.logs = np.log(lives.hours[lives.hours > 0] / self.unit)
        self.failures = lives.completed
        self.failed_logs = float(np.log(lives.hours[lives.complete] / self.unit).sum())

    def slope(self, shape: float) -> float:
        """The derivative of the profile log-likelihood with respect to the shape."""
        powers = np.exp(shape * self.logs)
        mean_log = (powers * self.logs).sum() / powers.sum()
        return self.failures * (1 / shape - mean_log) + self.failed_logs

    @property
    def has_peak(self) -> bool:
        return self.slope(SHAPES[0]) > 0 > self.slope(SHAPES[1])

    def peak(self) -> tuple[float, float]:
        """The likeliest shape, and the logarithm of the likeliest mean."""
        shape = _root(self.slope, *SHAPES)
        return shape, self._best_log_scale(shape) + math.lgamma(1 + 1 / shape)

    def estimates(self) -> tuple[Interval, Interval]:
        """The mean and the shape, each with its profile-likelihood interval."""
        shape, log_mean = self.peak()
        cutoff = self._given_shape(math.log(shape)) - _Z**2 / 2
        log_shapes = [
            _crossing(self._given_shape, cutoff, math.log(shape), end) for end in _LOG_SHAPES
        ]
        # No shape outside its own interval can bring the likelihood up to `cutoff`.
        within = [end if x is None else x for x, end in zip(log_shapes, _LOG_SHAPES, strict=True)]
        log_means = [
            _crossing(lambda x: self._given_mean(x, within), cutoff, log_mean, log_mean + reach)
            for reach in (-50, 50)
        ]
        means = (None if x is None else self.unit * math.exp(x) for x in [log_mean, *log_means])
        shapes = (None if x is None else math.exp(x) for x in log_shapes)
        return Interval(*means), Interval(shape, *shapes)

    def _log_powers(self, shape: float) -> float:
        """The logarithm of the sum of all the times, each to the power `shape`."""
        return math.log(np.exp(shape * self.logs).sum())

    def _best_log_scale(self, shape: float) -> float:
        return (self._log_powers(shape) - math.log(self.failures)) / shape

    def _log_likelihood(self, shape: float, log_scale: float) -> float:
        exponent = self._log_powers(shape) - shape * log_scale
        # The cumulative hazard. Above e¹⁰⁰ it goes on linearly, to keep a slope without overflow.
        hazard = math.exp(min(exponent, 100)) * (1 + max(exponent - 100, 0))
        density = self.failures * (math.log(shape) - shape * log_scale)
        return density + (shape - 1) * self.failed_logs - hazard

    def _given_shape(self, log_shape: float) -> float:
        """The profile log-likelihood of a shape: the greatest over all scales."""
        shape = math.exp(log_shape)
        return self._log_likelihood(shape, self._best_log_scale(shape))

    def _given_mean(self, log_mean: float, log_shapes: list[float]) -> float:
        """The profile log-likelihood of a mean: the greatest over the shapes in this range."""

        def loss(log_shape: float) -> float:
            shape = math.exp(log_shape)
            return -self._log_likelihood(shape, log_mean - math.lgamma(1 + 1 / shape))

        return -loss(optimize.fminbound(loss, *log_shapes, xtol=1e-6))  # pyright: ignore


def _root(function: Callable[[float], float], a: float, b: float) -> float:
    return optimize.root_scalar(function, bracket=sorted([a, b]), xtol=1e-10).root


def _crossing(
    function: Callable[[float], float], level: float, peak: float, end: float
) -> float | None:
    """Where a function first falls to `level` on the way from its peak to `end`, if it does."""
    inside = peak
    for share in 2.0 ** np.arange(-8, 1):
        outside = peak + share * (end - peak)
        if function(outside) < level:
            return _root(lambda x: function(x) - level, inside, outside)
        inside = outside
    return None
