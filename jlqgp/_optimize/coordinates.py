"""The coordinates in which a law is tuned. A unit of each changes the control about alike."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jlqgp._common.arrays import Scalar, as_array

from .law import FeedbackLaw, Network
from .spread import Spread
from .survey import Survey
from .trials import Task

_UNITS, _MORE_UNITS = 16, 32  # in a layer of the network: for up to four states, and for more
# For each level of a profile, over how many knots it is smoothed, and how far it moves.
_REACHES, _SHARES = np.array([[32.0, 6.0, 1.5], [1.0, 0.7, 0.4]])[..., None, None]

# By default a GPU rounds float32 factors to the 10 bits of TF32.
_einsum = functools.partial(jnp.einsum, precision="highest")


class Move(NamedTuple):
    """A change of a law. A profile in time is the sum of a few levels, from smooth to rough."""

    gains: Float[Array, "levels knots regimes n z"]
    first: Float[Array, "units m"]
    first_bias: Float[Array, "levels knots regimes units"]
    second: Float[Array, "units units"]
    second_bias: Float[Array, "units 1"]
    last: Float[Array, "regimes n units"]


class Coordinates(eqx.Module):
    """Turns a `Move` into a law near the `base`."""

    base: FeedbackLaw
    smoothing: Float[Array, "levels knots knots"]
    standard: Float[Array, "knots z z"]  # takes (x, 1) to the standardised state at a knot, and 1
    overall: Float[Array, "m z"]  # the same for all times together, without the 1
    units: Float[Array, " n"]  # of each control
    pace: Scalar  # the size of a unit move of the gains
    network_pace: Scalar  # 0 while the network is blank

    def origin(self) -> Move:
        levels, network = len(self.smoothing), self.base.network
        assert network is not None
        shapes = [
            (levels, *self.base.gains.shape),
            network.first.shape,
            (levels, *network.first_bias.shape),
        ]
        shapes += [x.shape for x in (network.second, network.second_bias, network.last)]
        return Move(*(jnp.zeros(shape, self.pace.dtype) for shape in shapes))

    def __call__(self, move: Move) -> FeedbackLaw:
        def profile(levels: Array) -> Array:
            return _einsum("lkj,lj...->k...", self.smoothing, levels)

        gains = _einsum("krna,kab->krnb", profile(move.gains), self.standard) * self.units[:, None]
        first = _einsum("um,mz->uz", move.first, self.overall)
        count = len(move.second)
        change = Network(
            first[:, :-1],
            profile(move.first_bias) + first[:, -1],
            move.second * 2 / count**0.5,
            move.second_bias,
            move.last * self.units[:, None] * 2.4 / count**0.5,
        )
        network = jax.tree.map(lambda a, b: a + self.network_pace * b, self.base.network, change)
        return dataclasses.replace(
            self.base, gains=self.base.gains + self.pace * gains, network=network
        )


def coordinates_for(task: Task, survey: Survey, base: FeedbackLaw, pace: float) -> Coordinates:
    """Coordinates about the `base`, for paths like those of the survey."""
    spread, places, units = (
        survey.spread,
        np.asarray(task.places),
        control_units(task, survey, base),
    )
    m = len(spread.centre)
    kernels = np.exp(-np.abs(places[:, None] - places) / _REACHES)
    smoothing = _SHARES * kernels / kernels.sum(axis=2, keepdims=True)
    # Where the paths are still close together, a gain is not worth much more than elsewhere. With
    # no noise they always are, and nothing would keep large moves from piling up into a steep gain.
    typical = np.einsum("k,kij->ij", spread.shares, spread.covariances)
    whitening = spread.whitening(spread.covariances + typical / 5 + spread.overall / 10) / m**0.5
    standard = np.tile(np.eye(m + 1), (len(places), 1, 1))
    standard[:, :m, :m], standard[:, :m, m] = (
        whitening,
        -np.einsum("kij,kj->ki", whitening, spread.means),
    )
    network_pace = 0.7 * pace * has_network(base)
    arrays = smoothing, standard, _standardising(spread), units, pace, network_pace
    return Coordinates(base, *(as_array(x, "a scale") for x in arrays))


def _standardising(spread: Spread) -> Float[np.ndarray, "m z"]:
    whitening = spread.whitening(spread.overall) / len(spread.centre) ** 0.5
    return np.column_stack([whitening, -whitening @ spread.centre])


def control_units(task: Task, survey: Survey, law: FeedbackLaw) -> Float[np.ndarray, " n"]:
    """A change of each control that matters, but does not wreck a policy."""
    cloud, spread = survey.cloud, survey.spread

    def root_mean_square(u: np.ndarray) -> np.ndarray:
        return np.sqrt(spread.shares @ np.mean(u.astype(float) ** 2, axis=0))

    # A control that never varies is measured by what moves a state across its range in an eighth of
    # the horizon, or by the room between its bounds if that is less.
    B = np.max([np.abs(regime.B).mean(axis=0) for regime in survey.model], axis=0)
    effect = np.max(B / spread.sizes[:, None], axis=0) * float(task.knots[-1] - task.knots[0]) / 8
    natural = np.divide(1, effect, out=np.full(task.n, np.inf), where=effect > 0)
    if task.bounds is not None:
        lower, upper = task.bounds.in_every_regime(task.knots[0], task.starts[:1].T)
        room = np.asarray(upper - lower, float).max(axis=0).ravel()
        natural = np.minimum(natural, np.where(room > 0, room, np.inf))
    used = root_mean_square(cloud.u - cloud.u.mean(axis=(0, 1))) + root_mean_square(cloud.u) / 10
    used = np.maximum(used, np.nan_to_num(natural / 4, posinf=0))
    # Before it is clipped, the control may range far beyond its bounds.
    gains = np.asarray(law.gains)[np.arange(len(task.knots)), cloud.regime]
    wanted = np.einsum("pknm,pkm->pkn", gains[..., :-1], cloud.x) + gains[..., -1]
    return np.sqrt(used * np.maximum(used, root_mean_square(wanted - cloud.u.mean(axis=(0, 1)))))


def has_network(law: FeedbackLaw) -> bool:
    return law.network is not None and bool(np.any(np.asarray(law.network.first)))


def blank_network(task: Task) -> Network:
    """A network of zeros."""
    (knots, regimes, n, z), count = task.gains_shape, _UNITS if task.is_small else _MORE_UNITS
    shapes = (
        (count, z - 1),
        (knots, regimes, count),
        (count, count),
        (count, 1),
        (regimes, n, count),
    )
    return Network(*(as_array(np.zeros(shape), "a weight") for shape in shapes))


def with_fresh_network(
    task: Task, law: FeedbackLaw, spread: Spread, key: PRNGKeyArray
) -> FeedbackLaw:
    """The same control, with a network whose corners lie across the cloud and whose output is 0."""
    blank, rng = blank_network(task), host_generator(key)
    count, m = blank.first.shape
    directions = rng.normal(size=(count, m))
    first = (
        directions
        * m**0.5
        / np.linalg.norm(directions, axis=1, keepdims=True)
        @ _standardising(spread)
    )
    bias = first[:, -1] + rng.permutation(np.linspace(-1.5, 1.5, count))
    second = rng.normal(size=(count, count)) * (2 / count) ** 0.5
    arrays = first[:, :-1], blank.first_bias + bias, second, blank.second_bias, blank.last
    return dataclasses.replace(law, network=Network(*(as_array(x, "a weight") for x in arrays)))


def host_generator(key: PRNGKeyArray) -> np.random.Generator:
    """Random numbers on the host, which need no compiling."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
