"""The standard error of a mean over paths, made wide enough to cover where a few paths carry it.

A sample of a skewed cost usually lacks its share of dear paths, so its mean and its spread are both
too low. The factors below were set so that two errors cover in nine runs of ten, on scalar
problems with multiplicative noise or large jumps. `experiments/error_coverage.py` measures that.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jlqgp._backend.modes import in_plain_mode
from jlqgp._problem.regimes import AnyProblem, groups_of

from .columns import depends_on_state
from .estimates import Costs

FEW_PATHS_CARRY = (
    "A few paths carry much of this cost, so the sample may have missed dearer ones, and "
    "expected_cost may be too low. standard_error has been widened, but may still be too small. "
    "Take more paths, pass control_variate=, or for an affine policy use jlqgp.moments."
)
_FEWEST = 10  # paths whose tail can be judged
# The skewness of the mean is 1 if one path has all the variance. These are the values from which a
# tail is looked at, from which the error is widened, and from which it is in doubt.
_SKEWED, _VERY_SKEWED, _ONE_PATH = 0.06, 0.25, 0.7
_HEAVY, _VERY_HEAVY = 0.08, 0.18  # the same two last, for a tail's index beyond an exponential's
_NO_MEAN = 0.55  # that excess for an index of about 1, from which no sample bounds the mean


class Error(NamedTuple):
    size: Float[Array, "*batch"]
    is_doubtful: Bool[Array, "*batch"]


def may_have_heavy_tail(problem: AnyProblem) -> bool:
    """Whether a random move can grow with the state or the control, and so compound."""
    dynamics = [member.dynamics for member in groups_of(problem)]
    channels = [channel for own in dynamics for channel in (*own.noises, *own.jumps)]
    amplitudes = [channel._amplitudes for channel in channels]
    is_multiplicative = any(each.is_multiplicative for each in amplitudes)
    return is_multiplicative or depends_on_state((amplitudes, [own.G for own in dynamics]))


@jax.jit(static_argnums=(1, 2))
@in_plain_mode
def estimate_error(terms: Costs, may_be_heavy: bool, has_variate: bool) -> Error:
    """The error of the terms' mean. It has no derivative."""
    terms, count = jax.lax.stop_gradient(terms), terms.shape[-1]
    # From the first path on, so that paths that are all alike have an error of exactly 0.
    deviations = terms - terms[..., :1]
    deviations -= deviations.mean(axis=-1, keepdims=True)
    unit = jnp.max(jnp.abs(deviations), axis=-1)  # so that no cube overflows
    deviations /= jnp.where(unit > 0, unit, 1)[..., None]
    squares = jnp.sum(deviations**2, axis=-1)
    plain = unit * jnp.sqrt(squares / count / (count - 1))
    if has_variate and count < 10 * _FEWEST:
        # A variate leaves little but the rare paths that it fits badly, and few paths miss those.
        plain *= 1 + _FEWEST / count
    if count < _FEWEST:
        return Error(plain, jnp.zeros(plain.shape, bool))
    skewness = jnp.abs(jnp.sum(deviations**3, axis=-1)) / jnp.where(unit > 0, squares, 1) ** 1.5
    factor = 1 + 2 * jnp.maximum(skewness - _VERY_SKEWED, 0)
    is_doubtful, has_no_mean = (skewness > _ONE_PATH) & (count >= 10 * _FEWEST), False
    if may_be_heavy:
        # The runs that miss the dear paths are the least skewed, so skewness cannot tell them.
        excess = jnp.clip(skewness / _SKEWED - 1, 0, 1) * _measure_tail(terms)
        # It rises steeply at first, since a heavy tail that just escapes doubt is the worst case.
        widths = jnp.interp(excess, jnp.array([_HEAVY, _VERY_HEAVY, 1]), jnp.array([1, 1.9, 5]))
        factor = jnp.maximum(factor, widths)
        is_doubtful, has_no_mean = is_doubtful | (excess > _VERY_HEAVY), excess > _NO_MEAN
    # A tail of any shape may be too slight to matter, as is what a good control variate leaves.
    matters = factor * plain > jnp.where(has_no_mean, 1e-4, 0.02) * jnp.abs(terms.mean(axis=-1))
    return Error(factor * plain, is_doubtful & matters)


def _measure_tail(terms: Costs) -> Float[Array, "*batch"]:
    """Hill's estimate of the tail's index, less that for an exponential tail, plus half its error.

    It rests on many paths, so it changes little with whether the very dearest were drawn.
    """
    count = terms.shape[-1]
    used = int(min(count / 5, 3 * count**0.5))
    distances = jnp.abs(terms - jnp.median(terms, axis=-1, keepdims=True))
    top = jax.lax.top_k(distances, used + 1)[0]
    index = jnp.mean(jnp.log(top[..., :-1] / top[..., -1:]), axis=-1)
    return jnp.where(top[..., -1] > 0, index - 1 / math.log(count / used) + 0.5 / used**0.5, 0)
