"""Events, which are the jumps and the switches of regime: their rates, and what they do."""

import operator
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jlqgp._backend.kernels import materialised
from jlqgp._common.arrays import as_array, safe_sqrt
from jlqgp._problem.channels import Amplitudes, Jump
from jlqgp._problem.coefficients import Coefficient, Piecewise, Varying
from jlqgp._problem.regimes import Regimes, generator_at, regimes_of

from .columns import (
    Controls,
    PerPath,
    RegimeIndices,
    States,
    Time,
    applied,
    by_index,
    depends_on_state,
)
from .discontinuities import refuse_steps
from .draws import StepDraws
from .process import Process
from .switchboard import on_each_path, record

_NUDGE = 0.02  # of a mark, as a part of its root mean square


class LiveJump(NamedTuple):
    """One jump channel, at the paths' states."""

    jump: Jump  # that declares it
    number: int  # of that jump, counted over all regimes
    owner: int  # the regime in which it fires
    rate: Float[Array, " #paths"]
    mean: Float[Array, " #paths"]
    variance: Float[Array, " #paths"]
    H: Amplitudes[Float[Array, "m *k #paths"]]

    def rate_in(self, regime: RegimeIndices) -> Float[Array, " #paths"]:
        return self.rate if regime is None else jnp.where(regime == self.owner, self.rate, 0)

    def size(self, x: States, u: Controls | None) -> Float[Array, "m #paths"]:
        """How far a mark of 1 moves the state."""
        return applied(self.H, x, u)


class Events(eqx.Module):
    """A problem's events. They are numbered: each regime's channels, then a switch to each regime.

    Every method may be given a time for each path.
    """

    process: Process

    def _jumps(self) -> list[tuple[int, Jump]]:
        problems = regimes_of(self.process.problem)
        return [(i, jump) for i, p in enumerate(problems) for jump in p.dynamics.jumps]

    @property
    def switches(self) -> int:
        """The number of events that are switches."""
        problem = self.process.problem
        return len(problem.problems) if isinstance(problem, Regimes) else 0

    @property
    def count(self) -> int:
        t, x = jnp.zeros(()), jnp.zeros((self.process.m, 1))
        return len(jax.eval_shape(lambda: [c.rate for c in self.channels(t, x)])) + self.switches

    @property
    def need_control(self) -> bool:
        return any(jump._amplitudes.control is not None for _, jump in self._jumps())

    @property
    def depend_on_state(self) -> bool:
        coefficients = self._jumps(), getattr(self.process.problem, "generator", None)
        return depends_on_state(coefficients)

    @property
    def have_samplers(self) -> bool:
        return any(jump.sampler is not None for _, jump in self._jumps())

    @property
    def have_steady_rates(self) -> bool:
        """Whether the rates are constant between events and breaks."""
        rates = self.rate_coefficients
        return all(isinstance(c, Piecewise) or not isinstance(c, Varying) for c in rates)

    @property
    def have_constant_rates(self) -> bool:
        """Whether each rate is the same on all paths, all the time."""
        return not self.switches and not any(isinstance(c, Varying) for c in self.rate_coefficients)

    @property
    def rate_coefficients(self) -> list[Coefficient]:
        """The rates of the jumps, and any generator."""
        problem = self.process.problem
        rates = [jump.rate for _, jump in self._jumps()]
        return [*rates, problem.generator] if isinstance(problem, Regimes) else rates

    def channels(self, t: Time, x: States) -> Iterator[LiveJump]:
        read = self.process.of_event
        for number, (owner, jump) in enumerate(self._jumps()):
            rates = read(jump.rate, (-1,), t, x, is_rate=True)
            means, variances = (read(c, (-1,), t, x) for c in (jump.mean, jump.variance))
            H = self._amplitudes(jump, len(rates), t, x)
            for i, rate in enumerate(rates):
                # One mean or variance may serve all of a jump's channels.
                mean, variance = means[i % len(means)], variances[i % len(variances)]
                # A NaN makes the simulation fail, even under `jit`.
                rate = jnp.where((rate < 0) | (variance < 0), jnp.nan, rate)
                own = jax.tree.map(operator.itemgetter(i), H)
                yield LiveJump(jump, number, owner, rate, mean, variance, own)

    def _amplitudes(self, jump: Jump, channels: int, t: Time, x: States) -> Amplitudes[Array]:
        process = self.process
        return jump._amplitudes.each(
            lambda H, shape: process.of_event(H, (channels, *shape), t, x), process.m, process.n
        )

    def switch_rates(self, t: Time, x: States, regime: RegimeIndices) -> list[PerPath]:
        """The rate of switching to each regime."""
        problem, count = self.process.problem, self.switches
        if not isinstance(problem, Regimes):
            return []
        given = self.process.of_event(problem.generator, (count, count), t, x, is_rate=True)
        generator = jax.vmap(lambda G: generator_at(G, count, t), -1, -1)(given)
        return list(by_index(regime, list(generator * (1 - np.eye(count)[..., None]))))

    def rates(self, t: Time, x: States, regime: RegimeIndices) -> list[Float[Array, " #paths"]]:
        """The rate of each event."""
        rates = [c.rate_in(regime) for c in self.channels(t, x)]
        return rates + self.switch_rates(t, x, regime)

    def effect(
        self,
        event: Int[Array, " paths"],
        t: Time,
        x: States,
        u: Controls | None,
        regime: RegimeIndices,
        draws: StepDraws,
        keys: PRNGKeyArray | None,
    ) -> tuple[States, RegimeIndices]:
        """How far each path's event moves its state, and its new regime. −1 stands for no event.

        A mark comes from the `draws`, or from the `keys` if its jump has a sampler.
        """
        move, channels = jnp.zeros_like(x), list(self.channels(t, x))
        for i, channel in enumerate(channels):
            if (nudges := self.process.nudges) is None:
                mark = _draw_mark(channel, draws, keys)
            else:
                mark = _draw_nudged_mark(channel, draws, keys, nudges[channel.number])
            move += materialised(jnp.where(event == i, mark, 0)) * channel.size(x, u)
        # Past the last channel, an event's number gives the regime that it switches to.
        if regime is not None:
            regime = jnp.where(event >= len(channels), event - len(channels), regime)
        return move, regime


def _draw_mark(channel: LiveJump, draws: StepDraws, keys: PRNGKeyArray | None) -> PerPath:
    if channel.jump.sampler is None or keys is None:
        return channel.mean + safe_sqrt(channel.variance) * draws.mark
    return _sampled(channel, keys)


def _draw_nudged_mark(
    channel: LiveJump, draws: StepDraws, keys: PRNGKeyArray | None, side: PerPath
) -> PerPath:
    """A mark in which a small, symmetric nudge carries any change in the variance."""
    mean, fixed = jax.lax.stop_gradient((channel.mean, channel.variance))
    variance = jnp.where(side == 0, channel.variance, fixed)
    own = jnp.maximum(_NUDGE**2 * (mean**2 + fixed), jnp.finfo(fixed.dtype).eps)
    nudge = jnp.where(draws.coin, side, -side) * jnp.sqrt(own + (channel.variance - fixed))
    return _draw_mark(channel._replace(variance=variance), draws, keys) + nudge


def _sampled(channel: LiveJump, keys: PRNGKeyArray) -> PerPath:
    """A mark for each path, from the user's sampler."""
    sampler = channel.jump.sampler
    assert sampler is not None

    def one(_: Array, key: PRNGKeyArray, mean: Array, variance: Array) -> Array:
        mark = as_array(sampler(key, mean, variance), "the sampler's result")
        if mark.size != 1:
            raise ValueError(
                f"{type(channel.jump).__name__} sampler must return one mark, got shape "
                f"{mark.shape}. It is called once a jump, as sampler(key, mean, variance)."
            )
        return mark.reshape(())

    moments = [jnp.broadcast_to(x, keys.shape) for x in (channel.mean, channel.variance)]
    marks = record(lambda: on_each_path(one, jnp.zeros(()), keys, *moments), len(keys))
    return refuse_steps(marks, marks.result, "a sampler")
