"""A `QuasiPolicy` that each path solves for itself, frozen at its own state."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jlqgp._backend.accelerator import is_accelerator
from jlqgp._common.arrays import Scalar
from jlqgp._solvers.quasi import QuasiPolicy

from .columns import Mask, States, select
from .controller import labels_of
from .crossings import Side, Stride, crossing_term
from .flow import Flow, Reading
from .step import PathState, PathTotals
from .tables import SolutionGains


class Solves(eqx.Module):
    """Each path's latest solve. A path that needs a new one waits for the others to catch up."""

    tables: SolutionGains  # with a first axis for the path
    status: Int[Array, " paths"]
    labels: Int[Array, "entries paths"]  # of the subdomains that they were made in

    def gains_at(self, t: Scalar) -> Float[Array, "regimes n z paths"]:
        return jax.vmap(lambda table: table(t), out_axes=-1)(self.tables)


class Waiting(eqx.Module):
    """Which paths need a new solve, and the step that took each of them there."""

    is_stale: Mask
    stride: Stride

    @classmethod
    def at_start(cls, x: States) -> "Waiting":
        return cls(
            jnp.ones(x.shape[1], bool), Stride(x, x, jnp.zeros_like(x), jnp.zeros_like(x[0]))
        )

    def after(
        self, policy: QuasiPolicy, solves: Solves, stride: Stride, x: States, reviewed: Array
    ) -> "Waiting":
        """After a step that ended at x, and at a review if `reviewed`."""
        has_left = jnp.any(labels_of(policy, x) != solves.labels, axis=0)
        return Waiting(
            self.is_stale | has_left | reviewed, select(self.is_stale, self.stride, stride)
        )


def _solved(
    policy: QuasiPolicy, x: Float[Array, " m"], t: Scalar
) -> tuple[SolutionGains, Int[Array, ""]]:
    solution = policy._solve(x, t)
    return SolutionGains(solution), solution.status


def unsolved(policy: QuasiPolicy, x: States, t0: Scalar) -> Solves:
    """Room for the solves of paths that start at x."""
    shapes = eqx.filter_eval_shape(_solved, policy, x[:, 0], t0)
    tables, status = jax.tree.map(lambda s: jnp.zeros((x.shape[1], *s.shape), s.dtype), shapes)
    return Solves(tables, status, labels_of(policy, x))


def renewed(
    policy: QuasiPolicy,
    old: Solves,
    waiting: Waiting,
    paths: PathState,
    totals: PathTotals,
    flow: Flow,
    now: Reading,
) -> tuple[Solves, PathState, PathTotals]:
    """Solve again for the paths that are waiting."""
    is_stale, x = waiting.is_stale, paths.point.x
    stride = dataclasses.replace(waiting.stride, dt=jnp.where(is_stale, waiting.stride.dt, 0))
    has_edges = policy.subdomain is not None and flow.held is None

    def side(solves: Solves) -> Side:
        gains = solves.gains_at(now.t)
        return Side(
            flow, now._replace(gains=gains), jnp.full_like(stride.dt, now.t), paths.point.discount
        )

    frozen = x
    if has_edges:  # A path enters a subdomain on its edge, wherever the step happened to end.
        frozen += (stride.end - stride.start) * crossing_term(
            policy, stride, stride.end, side(old), side(old)
        )[1]

    def one(own: tuple[Bool[Array, ""], Array, PyTree]) -> tuple[SolutionGains, Array]:
        is_stale, x, kept = own
        return jax.lax.cond(is_stale, lambda: _solved(policy, x, now.t), lambda: kept)

    # A CPU takes the paths in turn, and so skips those that need no solve.
    each = is_stale, frozen.T, (old.tables, old.status)
    tables, status = jax.vmap(one)(each) if is_accelerator() else jax.lax.map(one, each)
    new = Solves(tables, status, jnp.where(is_stale, labels_of(policy, x), old.labels))
    if not has_edges:
        return new, paths, totals
    change, _ = crossing_term(policy, stride, stride.end, side(old), side(new))
    added = PathTotals(change.cost, change.variate, 0 * stride.dt, jnp.zeros_like(totals.counts))
    point, totals = jax.tree.map(jnp.add, (paths.point, totals), (change.point, added))
    return new, dataclasses.replace(paths, point=point), totals
