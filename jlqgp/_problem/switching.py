"""A traced function of time, as the operations by which time alone can make it change abruptly."""

import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp._backend.capture import Program
from jlqgp._backend.time_switches import (
    CLOCK,
    FIXED,
    STATE,
    Outline,
    TimeSwitches,
    outline_jaxpr,
    read_switches,
)
from jlqgp._common.arrays import Scalar

_AT_ONCE = 2**20  # the most array entries in a block of times
_OUTLINES: weakref.WeakKeyDictionary[Program, dict[tuple[int, ...], Outline]] = (
    weakref.WeakKeyDictionary()
)


class Switching(eqx.Module):
    """Call it with a time to read the function's switches and profiles there."""

    arrays: list[Array]
    state: Float[Array, " m"] | None  # None unless the function is frozen there
    program: Program = eqx.field(static=True)
    others: int = eqx.field(static=True)  # the number of its arguments after the time
    regimes: int = eqx.field(static=True, default=0)  # 0 unless its last argument is the regime

    @property
    def causes(self) -> tuple[int, ...]:
        fixed = len(self.program.jaxpr.invars) - 1 - self.others
        others = [STATE if self.state is None else FIXED] * self.others
        if self.regimes:
            others[-1] = FIXED
        return (*[FIXED] * fixed, CLOCK, *others)

    @property
    def outline(self) -> Outline:
        """It is kept, since an outline takes as long as a small solve."""
        known = _OUTLINES.setdefault(self.program, {})
        if (causes := self.causes) not in known:
            known[causes] = outline_jaxpr(self.program.jaxpr, causes)
        return known[causes].repeat(max(self.regimes, 1))

    @property
    def block(self) -> int:
        """How many times to read at once."""
        return max(_AT_ONCE // (self.outline.largest * max(self.regimes, 1)), 1)

    def __call__(self, t: Scalar) -> TimeSwitches:
        jaxpr = self.program.jaxpr
        shapes = [x.aval for x in jaxpr.invars[len(jaxpr.invars) - self.others :]]
        # No switch that counts depends on a live state, so any will do.
        others = [jnp.ones(x.shape, x.dtype) for x in shapes]  # pyright: ignore
        others = others if self.state is None else [self.state]

        def read(*others: Array) -> TimeSwitches:
            args = self.program.arguments(self.arrays, t, *others)
            return read_switches(jaxpr, self.causes, args)[1]

        if not self.regimes:
            return read(*others)
        regimes = jnp.arange(self.regimes, dtype=others[-1].dtype)
        return jax.tree.map(jnp.ravel, jax.vmap(lambda i: read(*others[:-1], i))(regimes))
