"""Events, which are the jumps and the switches of regime: their rates, and what they do."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jlqgp._backend.kernels import materialised
from jlqgp._common.arrays import Scalar, Tree, as_array, float_dtype, safe_sqrt
from jlqgp._problem.channels import Amplitudes, Jump
from jlqgp._problem.checks import GENERATOR_SLACK
from jlqgp._problem.coefficients import Coefficient, Piecewise, Varying
from jlqgp._problem.problem import Problem
from jlqgp._problem.regimes import Regimes, count_regimes, generator_at, groups_of, regimes_of

from .columns import (
    MOST_SELECTED,
    Controls,
    OwnCoefficient,
    PerPath,
    RegimeIndices,
    States,
    Time,
    applied,
    depends_on_state,
    pick,
    read,
    take_own,
)
from .discontinuities import refuse_steps
from .draws import StepDraws
from .process import Process
from .rates import RateRows, Rates, TabledRates
from .switchboard import on_each_path, open_board, record

_NUDGE = 0.02  # of a mark, as a part of its root mean square


class LiveJump(NamedTuple):
    """Channels of one jump, at the paths' states. They lie along the first axis of each array."""

    jump: Jump  # that declares them
    number: int  # of that jump, counted over all groups of regimes
    rate: Float[Array, "channels #paths"]  # 0 on the paths that are in another group
    mean: Float[Array, "channels #paths"]
    variance: Float[Array, "channels #paths"]
    H: Amplitudes[Float[Array, "channels m *k #paths"]]

    def take(self, index: Int[Array, " paths"] | int) -> "LiveChannel":
        """One channel, which may be another on each path."""
        parts = self.rate, self.mean, self.variance, self.H
        if isinstance(index, int):
            return LiveChannel(*jax.tree.map(operator.itemgetter(index), parts))
        return LiveChannel(*jax.tree.map(lambda rows: pick(rows, index), parts))

    def sum_over_channels(self, function: Callable[["LiveChannel"], Tree]) -> Tree:
        """The sum of a function of each channel, which gives a number for each path."""
        if len(self.rate) == 1:
            return function(self.take(0))
        each = jax.vmap(function)(LiveChannel(self.rate, self.mean, self.variance, self.H))
        return jax.tree.map(lambda rows: RateRows(rows).total(), each)


class LiveChannel(NamedTuple):
    """One jump channel, at the paths' states."""

    rate: Float[Array, " #paths"]
    mean: Float[Array, " #paths"]
    variance: Float[Array, " #paths"]
    H: Amplitudes[Float[Array, "m *k #paths"]]

    def size(self, x: States, u: Controls | None) -> Float[Array, "m #paths"]:
        """How far a mark of 1 moves the state."""
        return applied(self.H, x, u)


class Events(eqx.Module):
    """A problem's events. They are numbered: each group's channels, then a switch to each regime.

    Every method may be given a time for each path.
    """

    process: Process

    def _jumps(self) -> list[tuple[int, Jump]]:
        return _list_jumps(groups_of(self.process.problem))

    @property
    def switches(self) -> int:
        """The number of events that are switches."""
        return count_regimes(self.process.problem)

    def _count_channels(self) -> list[int]:
        """The channels of one regime of each group."""
        counts = [0] * len(groups_of(self.process.problem))

        def count(t: Scalar, x: States) -> None:
            for group, jump in _list_jumps(self.process.view_groups(None)):
                counts[group] += len(read(jump.rate, (-1,), t, x))

        with open_board(None):  # This reading is no part of the step.
            jax.eval_shape(count, jnp.zeros(()), jnp.zeros((self.process.m, 1)))
        return counts

    @property
    def columns(self) -> int:
        """The number of channels of all regimes, each of which has a column in `Paths.jumps`."""
        numbers = regimes_of(self.process.problem).numbers
        return sum(map(operator.mul, self._count_channels(), map(len, numbers)))

    def count_jump(
        self, event: Int[Array, " paths"], regime: RegimeIndices
    ) -> Float[Array, "columns paths"]:
        """1 in the column of each path's event, if that is a jump."""
        regimes, counts = regimes_of(self.process.problem), self._count_channels()
        owned, starts = np.zeros((2, len(regimes)), np.int32)
        for numbers, count, start in zip(
            regimes.numbers, counts, np.cumsum([0, *counts]), strict=False
        ):
            owned[list(numbers)] = count
            starts[list(numbers)] = start
        shifts = (np.cumsum(owned) - owned - starts).astype(np.int32)
        column = event
        if regime is not None and shifts.any():
            is_jump = (event >= 0) & (event < sum(counts))
            column = jnp.where(is_jump, event + jnp.asarray(shifts)[regime], -1)
        return (column == jnp.arange(owned.sum(), dtype=event.dtype)[:, None]).astype(float_dtype())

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

    def channels(self, t: Time, x: States, regime: RegimeIndices) -> Iterator[LiveJump]:
        """The jumps of every group. One with few channels comes as that many, to run faster."""
        read_live = self.process.of_event
        groups, _ = self.process.locate(regime)
        for number, (group, jump) in enumerate(_list_jumps(self.process.view_groups(regime))):
            rate = read_live(jump.rate, (-1,), t, x, is_rate=True)
            # One mean or variance may serve all of a jump's channels.
            marks = (read_live(c, (-1,), t, x) for c in (jump.mean, jump.variance))
            mean, variance = (jnp.broadcast_to(y, (len(rate), y.shape[1])) for y in marks)
            # A NaN makes the simulation fail, even under `jit`.
            rate = jnp.where((rate < 0) | (variance < 0), jnp.nan, rate)
            parts = rate, mean, variance, self._amplitudes(jump, len(rate), t, x)
            is_few = len(rate) <= MOST_SELECTED
            for rows in [slice(i, i + 1) for i in range(len(rate))] if is_few else [slice(None)]:
                own, *rest = jax.tree.map(operator.itemgetter(rows), parts)
                own = own if groups is None else jnp.where(groups == group, own, 0)
                yield LiveJump(jump, number, own, *rest)

    def _amplitudes(self, jump: Jump, channels: int, t: Time, x: States) -> Amplitudes[Array]:
        process = self.process
        return jump._amplitudes.each(
            lambda H, shape: process.of_event(H, (channels, *shape), t, x), process.m, process.n
        )

    def switch_rates(self, t: Time, x: States, regime: RegimeIndices) -> list[Rates]:
        """The rate of switching to each regime."""
        problem, count = self.process.problem, self.switches
        if not isinstance(problem, Regimes) or regime is None:
            return []
        if (table := self.process.switch_table) is not None:
            return [TabledRates(table, regime)]
        given = self.process.of_event(problem.generator, (count, count), t, x, is_rate=True)
        if count > MOST_SELECTED:
            return [RateRows(_check_row(pick(given, regime), regime))]
        generator = jax.vmap(lambda G: generator_at(G, count, t), -1, -1)(given)
        rows = pick(generator * (1 - np.eye(count)[..., None]), regime)
        return [RateRows(row[None]) for row in rows]

    def rates(self, t: Time, x: States, regime: RegimeIndices) -> list[Rates]:
        """The rates of all events, in blocks."""
        rates: list[Rates] = [RateRows(live.rate) for live in self.channels(t, x, regime)]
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
        move, first = jnp.zeros_like(x), 0
        for live in self.channels(t, x, regime):
            count = len(live.rate)
            channel = live.take(0 if count == 1 else jnp.clip(event - first, 0, count - 1))
            draw = functools.partial(_draw_mark, live.jump, draws, keys)
            if (nudges := self.process.nudges) is None:
                mark = draw(channel)
            else:
                mark = _draw_nudged_mark(draw, channel, draws, nudges[live.number])
            is_own = event == first if count == 1 else (event >= first) & (event < first + count)
            move += materialised(jnp.where(is_own, mark, 0)) * channel.size(x, u)
            first += count
        # Past the last channel, an event's number gives the regime that it switches to.
        if regime is not None:
            regime = jnp.where(event >= first, event - first, regime)
        return move, regime


def _list_jumps(groups: Sequence[Problem]) -> list[tuple[int, Jump]]:
    return [(i, jump) for i, group in enumerate(groups) for jump in group.dynamics.jumps]


def _check_row(
    row: Float[Array, "regimes paths"], regime: Int[Array, " paths"]
) -> Float[Array, "regimes paths"]:
    """Each path's row of a generator without its diagonal, or NaN if it is not a valid one."""
    rates = jnp.where(jnp.arange(len(row))[:, None] == regime, 0, row)
    total, size, negative = (
        RateRows(y).total() for y in (row, jnp.abs(row), jnp.minimum(rates, 0))
    )
    return rates * jnp.where(
        (jnp.abs(total) <= GENERATOR_SLACK * size) & (negative == 0), 1, jnp.nan
    )


def _draw_mark(
    jump: Jump, draws: StepDraws, keys: PRNGKeyArray | None, channel: LiveChannel
) -> PerPath:
    if jump.sampler is None or keys is None:
        return channel.mean + safe_sqrt(channel.variance) * draws.mark
    return _sample_marks(jump, channel, keys)


def _draw_nudged_mark(
    draw: Callable[[LiveChannel], PerPath], channel: LiveChannel, draws: StepDraws, side: PerPath
) -> PerPath:
    """A mark in which a small, symmetric nudge carries any change in the variance."""
    mean, fixed = jax.lax.stop_gradient((channel.mean, channel.variance))
    variance = jnp.where(side == 0, channel.variance, fixed)
    own = jnp.maximum(_NUDGE**2 * (mean**2 + fixed), jnp.finfo(fixed.dtype).eps)
    nudge = jnp.where(draws.coin, side, -side) * jnp.sqrt(own + (channel.variance - fixed))
    return draw(channel._replace(variance=variance)) + nudge


def _sample_marks(jump: Jump, channel: LiveChannel, keys: PRNGKeyArray) -> PerPath:
    """A mark for each path, from the user's sampler."""
    sampler: PyTree = jump.sampler
    rows = [sampler.row] if isinstance(sampler, OwnCoefficient) else []

    def one(_: Array, key: PRNGKeyArray, mean: Array, variance: Array, *row: Array) -> Array:
        own: PyTree = take_own(sampler.stack, *row) if row else sampler
        mark = as_array(own(key, mean, variance), "the sampler's result")
        if mark.size != 1:
            raise ValueError(
                f"{type(jump).__name__} sampler must return one mark, got shape "
                f"{mark.shape}. It is called once a jump, as sampler(key, mean, variance)."
            )
        return mark.reshape(())

    moments = [jnp.broadcast_to(x, keys.shape) for x in (channel.mean, channel.variance)]
    marks = record(lambda: on_each_path(one, jnp.zeros(()), keys, *moments, *rows), len(keys))
    return refuse_steps(marks, marks.result, "a sampler")
