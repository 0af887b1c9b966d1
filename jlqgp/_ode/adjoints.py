"""The loops of each adjoint, and two changes to how Diffrax saves at given times."""

import functools

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jlqgp._backend.loops import LoopKind, checkpointed_while_loop, short_while_loop

_FEW_TIMES = 16  # up to this many, it costs little to try every save time at every step


def loop_kind(adjoint: diffrax.AbstractAdjoint | None) -> LoopKind:
    """The kind of loop that has the derivatives which this adjoint promises."""
    if isinstance(adjoint, diffrax.RecursiveCheckpointAdjoint | None):
        return "checkpointed"
    return "lax" if isinstance(adjoint, diffrax.ForwardMode) else "bounded"


def saving_at(
    ts: Float[Array, " times"], adjoint: diffrax.AbstractAdjoint
) -> diffrax.AbstractAdjoint:
    """The adjoint to hand to Diffrax, for a solve that saves at `ts`."""
    if type(adjoint) is diffrax.RecursiveCheckpointAdjoint and len(ts) <= _FEW_TIMES:
        adjoint = _SavingByScan(adjoint.checkpoints)
    return _UncheckedSaveTimes(adjoint, ts)


class _SavingByScan(diffrax.AbstractAdjoint):
    """`RecursiveCheckpointAdjoint`, with a plain `scan` for the loop that saves within a step.

    Diffrax checkpoints that loop too. It then has no forward mode, which `jax.hessian` needs.
    """

    checkpoints: int | None

    def loop(
        self,
        *,
        throw: bool,
        passed_solver_state: bool,
        passed_controller_state: bool,
        **rest: PyTree,
    ) -> PyTree:
        return self._loop(
            inner_while_loop=lambda *loop, max_steps, **_: short_while_loop(*loop, most=max_steps),
            outer_while_loop=functools.partial(
                checkpointed_while_loop, checkpoints=self.checkpoints
            ),
            **rest,
        )


class _UncheckedSaveTimes(diffrax.AbstractAdjoint):
    """Wraps an adjoint, and turns the second save, which is at the end, into one at `ts`.

    Diffrax never sees the times, since it would check them by a host callback. Merely tracing that
    check also sets off `jax_check_tracer_leaks` before Python 3.13.
    """

    adjoint: diffrax.AbstractAdjoint
    ts: Float[Array, " times"]

    def loop(self, *, saveat: PyTree, init_state: PyTree, **rest: PyTree) -> PyTree:
        saveat = eqx.tree_at(
            lambda s: s.subs[1], saveat, diffrax.SubSaveAt(ts=self.ts, fn=saveat.subs[1].fn)
        )
        init_state = eqx.tree_at(
            lambda state: (state.save_state[1].ts, state.save_state[1].ys),
            init_state,
            replace_fn=lambda room: jnp.broadcast_to(room, (len(self.ts), *room.shape[1:])),
        )
        return self.adjoint.loop(saveat=saveat, init_state=init_state, **rest)
