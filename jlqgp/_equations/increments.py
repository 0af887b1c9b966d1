"""The first two moments of dX, which are all that the equations need of the dynamics.

Every channel moves the state by a random number times H w, for w = (x, 1, u) and H = [H1, H3, H2].
That number has the mean μ dt and the second moment `weight` dt. A jump has the rate λ, and marks of
mean z̄ and variance σ, so μ = λ z̄ and the weight is λ (σ + z̄²). Brownian noise has μ = 0 and the
weight 1.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._backend.matmul import matmul, matvec
from jlqgp._common.arrays import Scalar
from jlqgp._problem.channels import Amplitudes, Channel
from jlqgp._problem.coefficients import Coefficient, evaluate
from jlqgp._problem.dynamics import Dynamics

from .centre import Centre, CentreShift
from .precise import precise_matvec


class WeightedChannels(eqx.Module):
    """Channels that all act on one stretch of w. H has the columns of that stretch alone."""

    H: Float[Array, "channels m k"]
    weight: Float[Array, " channels"]
    start: int = eqx.field(static=True)  # the first entry of w that they act on

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.H.shape[-1])

    def margins(self, w: int) -> tuple[int, int]:
        """The entries of w before and after the stretch."""
        return self.start, w - self.columns.stop

    def summed(self, each: Float[Array, "channels i j"]) -> Float[Array, "i j"]:
        return jnp.sum(self.weight[:, None, None] * each, axis=0)


class IncrementMoments(eqx.Module):
    """The first two moments of dX at one time, and the rate at which the future is discounted."""

    drift: Float[Array, "m w"]  # [Ā, C̄, B̄], which include the mean effect of the jumps
    noise: Float[Array, "m m"]  # G Gᵀ + Σ weight H3 H3ᵀ, over the channels that have H3 alone
    channels: tuple[WeightedChannels, ...] = ()  # those that grow with the state or the control
    discount: Scalar | None = None

    @property
    def has_noisy_control(self) -> bool:
        return any(group.columns.stop > len(self.drift) + 1 for group in self.channels)

    def form(self, S: Float[Array, "m m"]) -> Float[Array, "w w"]:
        """Σ weight HᵀS H: what the channels add to the running cost, if the value has this S."""
        w = self.drift.shape[1]
        terms = (
            jnp.pad(g.summed(matmul(g.H.mT, matmul(S, g.H))), g.margins(w)) for g in self.channels
        )
        return sum(terms, jnp.zeros((w, w), S.dtype))

    def covariance(self, second: Float[Array, "w w"]) -> Float[Array, "m m"]:
        """The covariance of dX over dt, if w has this second moment."""
        m = len(self.drift)
        terms = (
            g.summed(matmul(g.H, matmul(second[g.columns, g.columns], g.H.mT)))
            for g in self.channels
        )
        return sum(terms, second[m, m] * self.noise)

    def squares(self) -> Float[Array, "m w"]:
        """Σ weight H², entry by entry."""
        w = self.drift.shape[1]
        terms = (jnp.pad(g.summed(g.H**2), ((0, 0), g.margins(w))) for g in self.channels)
        return sum(terms, jnp.zeros_like(self.drift))


def increment_moments(
    dynamics: Dynamics,
    discount: Coefficient | None,
    m: int,
    n: int,
    t: Scalar,
    centre: Centre | None,
) -> IncrementMoments:
    """The moments of dX at time t, with w measured from the centre's fixed point.

    A negative rate, variance or discount gives NaN, so that it fails under `jit` as well.
    """
    shapes = (m, m), (m, n), (m,)
    drift = [
        evaluate(c, shape, t)
        for c, shape in zip((dynamics.A, dynamics.B, dynamics.C), shapes, strict=True)
    ]
    if centre is not None:
        drift[2] = _at_centre(Amplitudes(*drift), centre)
    noise = jnp.zeros((m, m), drift[0].dtype)
    if dynamics.G is not None:
        G = evaluate(dynamics.G, (m, -1), t)
        noise = matmul(G, G.T)
    # Channels are grouped by the stretch of w that they act on, so that no zeros are multiplied.
    groups: dict[tuple[int, int], list[tuple[Array, Array]]] = defaultdict(list)
    for amplitudes, mean, weight in _channels_at(dynamics, m, n, t):
        acts_on_z = amplitudes.state is not None or amplitudes.additive is not None
        if centre is not None and _feels(amplitudes, centre):
            amplitudes = amplitudes._replace(additive=_at_centre(amplitudes, centre))
        for i, H in enumerate(amplitudes):
            if H is not None and mean is not None:
                drift[i] += jnp.sum(H.T * mean, axis=-1).T
        H1, H2, H3 = amplitudes
        if H1 is None and H2 is None and H3 is not None:
            noise += matmul(H3.T * weight, H3)
            continue
        parts = []
        start = 0 if acts_on_z else m + (H3 is None)
        if acts_on_z:
            parts.append(jnp.zeros((len(weight), m, m), noise.dtype) if H1 is None else H1)
            parts.append(jnp.zeros_like(parts[0][..., :1]) if H3 is None else H3[..., None])
        elif H3 is not None:
            parts.append(H3[..., None])
        H = jnp.concatenate(parts if H2 is None else [*parts, H2], axis=-1)
        groups[start, H.shape[-1]].append((H, weight))
    channels = tuple(
        WeightedChannels(*map(jnp.concatenate, zip(*group, strict=True)), start=start)
        for (start, _), group in sorted(groups.items())
    )
    rate = None if discount is None else evaluate(discount, (), t)
    rate = None if rate is None else rate + jnp.where(rate < 0, jnp.nan, 0)
    return IncrementMoments(jnp.column_stack([drift[0], drift[2], drift[1]]), noise, channels, rate)


def _feels(amplitudes: Amplitudes[Array], centre: Centre) -> bool:
    """Whether measuring from the centre changes H3."""
    return amplitudes.state is not None or (amplitudes.control is not None and centre.has_control)


def _at_centre(amplitudes: Amplitudes[Array], centre: Centre) -> Float[Array, "*channels m"]:
    """H1 x + H2 u + H3 at the centre's fixed point, where its terms may nearly cancel."""
    H1, H2, H3 = amplitudes
    terms = [
        (H1, centre.x),
        (H2 if centre.has_control else None, centre.u),
        (None if H3 is None else H3[..., None], jnp.ones(1, centre.x.dtype)),
    ]
    matrices, vectors = zip(*((H, v) for H, v in terms if H is not None), strict=True)
    return precise_matvec(jnp.concatenate(matrices, axis=-1), jnp.concatenate(vectors))


def shift_increment(increment: IncrementMoments, shift: CentreShift) -> IncrementMoments:
    """The moments, once w is measured from a centre that is `shift` further.

    Only those about a centre that `has_control` can take a shift of the control.
    """
    is_one = np.arange(increment.drift.shape[1]) == len(shift.x)

    def move(H: Array, columns: slice, less: Array | float = 0) -> Array:
        return H + jnp.where(is_one[columns], (matvec(H, shift.w[columns]) - less)[..., None], 0)

    channels = tuple(dataclasses.replace(g, H=move(g.H, g.columns)) for g in increment.channels)
    drift = move(increment.drift, slice(None), shift.speed)
    return dataclasses.replace(increment, drift=drift, channels=channels)


def _channels_at(
    dynamics: Dynamics, m: int, n: int, t: Scalar
) -> Iterator[tuple[Amplitudes[Array], Array | None, Array]]:
    """The amplitudes, μ and weight of each jump and noise, with its channels on a first axis."""

    def amplitudes(channel: Channel, count: int) -> Amplitudes[Array]:
        return channel._amplitudes.each(lambda H, shape: evaluate(H, (count, *shape), t), m, n)

    for jump in dynamics.jumps:
        rate, mean, variance = jump._marks_at(t)
        rate = jnp.where((rate < 0) | (variance < 0), jnp.nan, rate)
        yield amplitudes(jump, len(rate)), rate * mean, rate * (variance + mean**2)
    for noise in dynamics.noises:
        yield amplitudes(noise, 1), None, jnp.ones(1)


# The moments of dX and the matrix of the running cost, at one time.
Stage = tuple[IncrementMoments, Float[Array, "w w"]]


def substituted(stage: Stage, T: Float[Array | np.ndarray, "w new_w"], more: int = 0) -> Stage:
    """The same dynamics and cost in new variables, from which w follows by the matrix T.

    The new state is the old one and `more` further entries, which do not move.
    """
    (increment, cost), below, none = stage, (0, more), (0, 0)
    T = jnp.asarray(T, cost.dtype)
    channels = tuple(
        WeightedChannels(jnp.pad(matmul(g.H, T[g.columns]), (none, below, none)), g.weight, 0)
        for g in increment.channels
    )
    drift = jnp.pad(matmul(increment.drift, T), (below, none))
    new = IncrementMoments(drift, jnp.pad(increment.noise, below), channels, increment.discount)
    return new, matmul(T.T, matmul(cost, T))


def under_feedback(stage: Stage, K: Float[Array, "n z"]) -> Stage:
    """The closed loop under u = −K (x, 1). It has no control left."""
    return substituted(stage, jnp.vstack([jnp.eye(K.shape[1]), -K]))


def with_held_control(stage: Stage) -> Stage:
    """The problem between two samples: its state is (x, u), and it has no control left."""
    m, w = stage[0].drift.shape
    return substituted(stage, np.eye(w)[:, np.r_[:m, m + 1 : w, m]], w - m - 1)
