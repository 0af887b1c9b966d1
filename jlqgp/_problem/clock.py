"""Local time, which counts from the start of a horizon.

Floating point is coarse far from zero: in float32, times near 86400 are 0.008 apart. The solvers
and the simulator work in local time, so where a horizon starts costs them no precision.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jlqgp._common.arrays import Scalar, Tree, count_up_to, entry, narrow_down, straight_through

from .coefficients import Interpolated, Piecewise, Varying, is_stacked, is_varying
from .problem import Problem


class Clock(eqx.Module):
    """Converts between a problem's own time and local time. Gradients hold the origin still."""

    t0: Scalar
    tf: Scalar

    def __init__(self, t0: Scalar, tf: Scalar) -> None:
        self.t0, self.tf = jax.lax.stop_gradient((t0, tf))

    def local(self, tree: Tree) -> Tree:
        """The tree with its problems and coefficients stated in local time."""

        def convert(node: PyTree) -> PyTree:
            if isinstance(node, Problem):
                moved = (
                    *self.local((node.dynamics, node.cost)),
                    node.t0 - self.t0,
                    node.tf - self.t0,
                )
                return eqx.tree_at(lambda p: (p.dynamics, p.cost, p.t0, p.tf), node, moved)
            if isinstance(node, Piecewise | Interpolated):
                return type(node)(node.breaks - self.t0, node.values)
            if is_stacked(node):
                return jax.vmap(convert)(node)
            if isinstance(node, Varying):
                moved = node.breaks - self.t0, OnLocalTime(node.fn, self, node.breaks)  # pyright: ignore
                return eqx.tree_at(lambda c: (c.breaks, c.fn), node, moved)
            return node

        return jax.tree.map(convert, tree, is_leaf=lambda x: isinstance(x, Problem | Varying))

    def absolute(self, t: Scalar, breaks: Float[Array, " breaks"]) -> Scalar:
        """The problem's own time, which rounding has taken across no break and to neither end."""
        breaks = jax.lax.stop_gradient(breaks)
        passed = breaks - self.t0 <= jax.lax.stop_gradient(t)
        start = jnp.maximum(self.t0, jnp.max(jnp.where(passed, breaks, self.t0), initial=-jnp.inf))
        end = jnp.minimum(self.tf, jnp.min(jnp.where(passed, self.tf, breaks), initial=jnp.inf))
        return self.absolute_between(t, start, end)

    def absolute_between(self, t: Scalar, start: Scalar, end: Scalar) -> Scalar:
        """The problem's own time, kept just inside a piece that is given in that time."""
        start, end = jax.lax.stop_gradient((start, end))
        inside = jnp.nextafter(start, end), jnp.nextafter(end, start)
        return straight_through(self.t0 + t, jnp.clip(self.t0 + t, *inside))


class OnLocalTime(eqx.Module):
    """A function of a problem's own time, as a function of local time."""

    function: Callable[..., PyTree]
    clock: Clock
    breaks: Float[Array, " breaks"]  # in the problem's own time, and sorted if they are many
    moved: Float[Array, " breaks"] | None = None  # their local times, if `move_breaks` gave any

    def __call__(self, t: Scalar, *rest: Array | None) -> PyTree:
        clock = self.clock
        fixed = jax.lax.stop_gradient(t)  # so that the search is not taken for a step of the user's
        if self.moved is None:
            near = narrow_down(self.breaks, lambda breaks: breaks - clock.t0 <= fixed)
            return self.function(clock.absolute(t, near), *rest)
        passed = count_up_to(self.moved, fixed)
        start = jnp.where(passed > 0, entry(self.breaks, jnp.maximum(passed - 1, 0)), clock.t0)
        end = jnp.where(passed < len(self.breaks), entry(self.breaks, passed), clock.tf)
        piece = jnp.maximum(start, clock.t0), jnp.minimum(end, clock.tf)
        return self.function(clock.absolute_between(t, *piece), *rest)


def can_move_breaks(node: object) -> TypeGuard[Varying]:
    """Whether this is a coefficient in local time that may jump at its breaks."""
    if isinstance(node, Piecewise):
        return True
    is_function = is_varying(node) and isinstance(getattr(node, "fn", None), OnLocalTime)
    return is_function and node.breaks.size > 0  # pyright: ignore[reportAttributeAccessIssue]


def move_breaks(coefficient: Varying, times: Float[Array, " breaks"]) -> Varying:
    """A coefficient in local time whose jumps come at these times, a few rounding errors off."""
    if isinstance(coefficient, Piecewise):
        return Piecewise(times, coefficient.values)
    function = dataclasses.replace(coefficient.fn, moved=jax.lax.stop_gradient(times))  # pyright: ignore
    return dataclasses.replace(coefficient, breaks=times, fn=function)
