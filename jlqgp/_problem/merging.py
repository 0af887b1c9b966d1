"""Many jumps with constant coefficients, as the channels of one jump."""

import itertools
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jlqgp._common.arrays import float_dtype
from jlqgp._common.tracing import is_traced

from .channels import AffineJump, Jump
from .coefficients import varying_in
from .dynamics import sizes
from .problem import Problem

MOST_APART = 8  # jumps in a row that are traced one by one


class MergedJumps(AffineJump):
    """Several of the user's jumps, which errors name by their range."""

    count: int = eqx.field(static=True, default=1)

    def __init__(self, count: int, fields: Mapping[str, Array | None]) -> None:
        self._set_fields(dict(fields), None)
        self.count = count

    @property
    def _count_merged(self) -> int:
        return self.count


def merge_jumps(problem: Problem) -> Problem:
    """The problem with each long run of constant jumps as one. The channels keep their order."""
    if len(problem.dynamics.jumps) <= MOST_APART:
        return problem
    jumps = []
    for is_constant, group in itertools.groupby(problem.dynamics.jumps, _is_constant):
        run = list(group)
        if is_constant and len(run) > MOST_APART:
            m, n = _read_sizes(problem, run)
            if m:
                run = [_merge(run, m, n)]
        jumps += run
    return eqx.tree_at(lambda p: p.dynamics.jumps, problem, tuple(jumps))


def _is_constant(jump: Jump) -> bool:
    return jump.sampler is None and not varying_in(jump)


def _read_sizes(problem: Problem, jumps: Sequence[Jump]) -> tuple[int, int]:
    """The numbers of states and controls, from the amplitudes if A and B do not tell them yet."""
    if all(known := sizes(problem.dynamics)):
        return known
    counts: list[int] = [0, 0, 0]  # the entries of one channel's H1, H2 and H3
    for jump in jumps:
        for i, H in enumerate(jump._amplitudes):
            counts[i] = counts[i] if H is None else H.size // jump.rate.size  # pyright: ignore
    m = counts[2] or round(counts[0] ** 0.5)
    return m, counts[1] // max(m, 1)


def _merge(jumps: Sequence[Jump], m: int, n: int) -> MergedJumps:
    # Known values stay so under `jit`, where they tell which events are rare.
    counts = [np.size(jump.rate) for jump in jumps]  # pyright: ignore[reportArgumentType]

    def join(parts: Sequence[Array | None], shape: tuple[int, ...]) -> Array | None:
        if all(part is None for part in parts):
            return None
        xp = jnp if is_traced(parts) else np
        rows = [
            np.zeros(shape, float_dtype()) if part is None else xp.asarray(part).reshape(-1, *shape)
            for part in parts
        ]
        full = [
            row if row.shape == (count, *shape) else xp.broadcast_to(row, (count, *shape))
            for row, count in zip(rows, counts, strict=True)
        ]
        joined = xp.concatenate(full)
        if xp is jnp:
            return jnp.asarray(joined)
        with jax.ensure_compile_time_eval():
            return jnp.asarray(joined)

    H1, H2, H3 = zip(*(jump._amplitudes for jump in jumps), strict=True)
    fields = {"state": join(H1, (m, m)), "control": join(H2, (m, n)), "additive": join(H3, (m,))}
    fields |= {
        name: join([getattr(jump, name) for jump in jumps], ())
        for name in ("rate", "mean", "variance")
    }
    return MergedJumps(len(jumps), fields)
