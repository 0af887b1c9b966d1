"""The result of tuning, and what it takes to go on from one."""

from __future__ import annotations

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jlqgp._common.display import labelled_axes
from jlqgp._common.tracing import concrete_or_none

from .constraints import ConstrainedLeaf
from .optimizer import OptimizerPrint
from .search import SearchState

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Bookmark(eqx.Module):
    """All that a search needs to go on where it ended."""

    state: SearchState
    transforms: list[ConstrainedLeaf | None]  # which hold the weights that it first started from
    optimizer: OptimizerPrint


class Tuning(eqx.Module):
    """What `tune` returns: the tuned weights, and the course of the search.

    Pass it to `tune` as `resume` to go on. Under `vmap`, each array has the batch axis first.

    Attributes:
        weights: the tuned weights, with the structure of those that were given.
        losses: the loss before each step. A random loss is noisy here, so judge the weights on a
            key that tuning did not see.
        skipped: how many steps were skipped because the loss or its gradient was not finite.
        aux: with `has_aux`, what the loss returned beside its value, with a first axis for the
            step.
    """

    weights: PyTree
    losses: Float[Array, " steps"]
    skipped: int | Int[Array, ""]
    aux: PyTree = None
    _bookmark: Bookmark | None = None

    def __repr__(self) -> str:
        steps = self.losses.shape[-1]
        if (losses := concrete_or_none(self.losses)) is None:
            return f"Tuning({steps} steps, traced)"
        if losses.ndim > 1:
            return f"Tuning({steps} steps, batch of {losses.size // steps})"
        course = f"loss {losses[0]:.6g} → {losses[-1]:.6g}"
        return f"Tuning({steps} steps, {self.skipped} skipped, {course})"

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the loss against the step, on a logarithmic scale if it spans a factor of 100.

        A batch has a line for each member.

        Args:
            ax: the Matplotlib axes to draw on. By default a new plot is made.

        Returns:
            The axes.
        """
        ax = labelled_axes(ax, "step", "loss")
        losses = np.asarray(self.losses)
        ax.plot(losses.reshape(-1, losses.shape[-1]).T)
        if np.nanmin(losses) > 0 and np.nanmax(losses) > 100 * np.nanmin(losses):
            ax.set_yscale("log")
        return ax


def bookmark_of(resume: object, weights: PyTree) -> Bookmark:
    """The bookmark of an earlier search, if it was one of these weights."""
    if not isinstance(resume, Tuning) or resume._bookmark is None:
        raise ValueError(
            f"resume must be what an earlier call of tune returned, got {resume!r:.60}."
        )
    if resume.losses.ndim > 1:
        raise ValueError("resume is a batch. Go on with it under jax.vmap, as it was made.")
    leaves, structure = jax.tree.flatten(resume.weights)
    pairs = zip(resume._bookmark.transforms, leaves, strict=True)
    first = structure.unflatten([leaf if t is None else t.start for t, leaf in pairs])
    if not (is_same(weights, resume.weights) or is_same(weights, first)):
        raise ValueError(
            "resume comes from a search of other weights. Pass the weights that it started from, "
            "or resume.weights. To start afresh, leave resume out."
        )
    return resume._bookmark


def is_same(a: PyTree, b: PyTree) -> bool:
    """Whether two trees are equal, as far as their values can be read."""

    def is_equal(x: PyTree, y: PyTree) -> bool:
        if not (eqx.is_array_like(x) and eqx.is_array_like(y)):
            return x is y or (type(x) is type(y) and x == y)
        if jnp.issubdtype(jnp.asarray(x).dtype, jax.dtypes.prng_key):
            return True
        known = concrete_or_none((jnp.asarray(x), jnp.asarray(y)))
        return np.shape(x) == np.shape(y) and (
            known is None or np.array_equal(*known, equal_nan=True)
        )

    (ours, structure), (theirs, other) = jax.tree.flatten(a), jax.tree.flatten(b)
    return structure == other and all(map(is_equal, ours, theirs))
