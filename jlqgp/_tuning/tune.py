"""The one Optax loop."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jlqgp._backend.capture import Pure, capture
from jlqgp._backend.devices import on_any_device, uncommitted
from jlqgp._backend.wide_vectors import wide_jit
from jlqgp._common.arrays import TreeStructure, owned, strongly_typed
from jlqgp._common.checks import check_count
from jlqgp._common.display import labelled_axes
from jlqgp._common.keys import check_key

from .constraints import ConstrainedLeaf, constrained_leaves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_ADAM = optax.adam(0.05)
_BLOCK = 256  # the most steps between two returns to Python
_BLOCK_SECONDS = 1.0  # the time that a block aims at, so that progress and Ctrl-C stay prompt

Loss = Callable[[PyTree, PRNGKeyArray], ArrayLike]


class Tuning(eqx.Module):
    """What `tune` returns: the tuned weights, and the course of the search.

    Attributes:
        weights: the tuned weights, with the structure of those that were given.
        losses: the loss before each step. A random loss is noisy here, so judge the weights on a
            key that tuning did not see.
        skipped: how many steps were skipped because the loss or its gradient was not finite.
    """

    weights: PyTree
    losses: Float[Array, " steps"]
    skipped: int

    def __repr__(self) -> str:
        losses = np.asarray(self.losses)
        return (
            f"Tuning({len(losses)} steps, {self.skipped} skipped, "
            f"loss {losses[0]:.6g} → {losses[-1]:.6g})"
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the loss against the step, on a logarithmic scale if it spans a factor of 100.

        Args:
            ax: the Matplotlib axes to draw on. By default a new plot is made.

        Returns:
            The axes.
        """
        ax = labelled_axes(ax, "step", "loss")
        losses = np.asarray(self.losses)
        ax.plot(losses)
        if np.nanmin(losses) > 0 and np.nanmax(losses) > 100 * np.nanmin(losses):
            ax.set_yscale("log")
        return ax


class _SearchState(eqx.Module):
    """What the loop carries. Parameters are the unconstrained form of the weights."""

    parameters: PyTree
    last_good: PyTree  # the latest parameters whose loss and gradient were finite
    optimizer_state: PyTree
    skipped: Int[Array, ""]


def tune(
    loss: Loss,
    weights: PyTree,
    *,
    key: PRNGKeyArray,
    optimizer: optax.GradientTransformation = _ADAM,
    steps: int = 300,
    constraints: PyTree = None,
    progress: Callable[[int, int], object] | None = None,
) -> Tuning:
    """Minimise a loss over any pytree of weights by gradient descent, within constraints.

    The loop is compiled here, so call `tune` outside `jit` and `vmap`. A step whose loss or
    gradient is not finite is skipped, and the search moves halfway back to the last weights at
    which both were. To have failed solves skipped in that way, give them `throw=False`.

    Args:
        loss: `loss(weights, key)` returns one number, and JAX must be able to differentiate it. It
            gets a fresh key at every step, and sees its globals as they are at this call.
        weights: where to start: any pytree, such as a `Cost`. Its floating-point leaves are tuned.
        key: the JAX random key from which the steps' keys are derived.
        optimizer: any Optax optimiser. The default is `optax.adam(0.05)`. Positive and definite
            weights move by relative steps, so their units do not matter to the learning rate.
        steps: how many steps to take.
        constraints: "positive", "definite" (symmetric positive definite), "free", "fixed" or
            "auto", or a pytree of these that is a prefix of `weights`. The default is "auto": a
            matrix that starts definite stays so, other positive entries stay positive, and the rest
            are free, except that break times and references are fixed.
        progress: `progress(done, total)` is called after each block of steps. A block takes about a
            second, or 256 steps if that is sooner.

    Returns:
        `Tuning`, with the tuned `weights`, the `losses` and the number of `skipped` steps.

    Raises:
        ValueError: there is nothing to tune, a weight starts outside its constraint, or the loss is
            not one number.
        RuntimeError: the loss or its gradient was not finite in any step.

    Example:
        >>> import jax
        >>> import jlqgp
        >>> def loss(weights, key):
        ...     return (weights["effort"] - 2.0) ** 2
        >>> tuning = jlqgp.tune(loss, {"effort": 1.0}, key=jax.random.key(0))
        >>> round(tuning.weights["effort"].item(), 2)
        2.0
    """
    steps = check_count(steps, "steps")
    check_key(key)
    weights = owned(weights)
    leaves, structure = jax.tree.flatten(weights)
    transforms = constrained_leaves(weights, constraints)
    if not any(transforms):
        raise ValueError(
            "weights has nothing to tune: no floating-point leaf that is not fixed. "
            "Write 1.0 in place of 1."
        )
    fixed_leaves = [
        None if transform else leaf for transform, leaf in zip(transforms, leaves, strict=True)
    ]
    # Parameters keep the structure of the weights, for optimisers that mask or label by it.
    zeros = structure.unflatten(
        [transform and jnp.zeros_like(transform.start) for transform in transforms]
    )
    state = strongly_typed(optimizer.init(zeros))
    search = _SearchState(zeros, zeros, state, jnp.zeros((), int))

    steps_of = eqx.Partial(_steps, loss, optimizer, transforms, fixed_leaves, structure)
    if not isinstance(loss, Pure):
        # The optimiser is captured with the loss, since its schedule may read globals too.
        with on_any_device():
            steps_of = capture(steps_of, search, key, np.array([0, 1]), derivatives=False)
    steps_of, search, key = uncommitted((steps_of, search, key))

    losses, count, tuned = [], 1, None
    while (done := len(losses)) < steps:
        count, began = min(count, steps - done), time.perf_counter()
        span = np.array([done, count])
        search, block, tuned = _run_block(steps_of, search, key, span)
        # A loss that is shared among devices commits its results to them, and the next block would
        # then compile anew.
        search, tuned = uncommitted((search, tuned))
        losses.extend(np.asarray(block)[:count])
        seconds_per_step = (time.perf_counter() - began) / count
        count = int(np.clip(_BLOCK_SECONDS / max(seconds_per_step, 1e-9), 1, _BLOCK))
        if progress is not None:
            progress(len(losses), steps)
    if search.skipped == steps:
        raise RuntimeError(
            f"The loss or its gradient was not finite in any of the {steps} steps (first loss: "
            f"{losses[0]}). Check jax.value_and_grad(loss)(weights, key) at the starting weights."
        )
    weights = eqx.combine(tuned, structure.unflatten(fixed_leaves))
    return Tuning(weights, jax.device_put(np.array(losses)), int(search.skipped))


def _finite(tree: PyTree) -> Array:
    return jnp.all(jnp.array([jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(tree)]))


@wide_jit
def _run_block(steps_of: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    with on_any_device():
        return steps_of(*arguments)


def _steps(
    loss: Loss,
    optimizer: optax.GradientTransformation,
    transforms: list[ConstrainedLeaf | None],
    fixed_leaves: Sequence[object],
    structure: TreeStructure,
    search: _SearchState,
    key: PRNGKeyArray,
    span: Int[Array, " 2"] | np.ndarray,
) -> tuple[_SearchState, Float[Array, " block"], PyTree]:
    """Take a block of steps. Return the new state, the steps' losses, and the tuned weights.

    `span` holds the number of the first step and how many to take. It is an array, so that blocks
    of any length share one compilation.
    """

    def weights_of(parameters: PyTree) -> PyTree:
        tuned = iter(jax.tree.leaves(parameters))
        pairs = zip(transforms, fixed_leaves, strict=True)
        return structure.unflatten(
            [transform(next(tuned)) if transform else x for transform, x in pairs]
        )

    def step(i: Array, carry: tuple[_SearchState, Array]) -> tuple[_SearchState, Array]:
        old, losses = carry

        def objective(parameters: PyTree) -> Array:
            value = loss(weights_of(parameters), jax.random.fold_in(key, span[0] + i))
            if not eqx.is_array_like(value) or jnp.shape(value) != ():
                raise ValueError(
                    f"loss must return one number, got {eqx.tree_pformat(value)}. Take a mean."
                )
            return jnp.asarray(value, float)

        value, grad = jax.value_and_grad(objective)(old.parameters)
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes its count of steps with floats
            updates, state = optax.with_extra_args_support(optimizer).update(
                grad,
                old.optimizer_state,
                old.parameters,
                value=value,
                grad=grad,
                value_fn=objective,
            )
        moved = optax.apply_updates(old.parameters, updates)
        good = _finite(
            (value, grad, eqx.filter(weights_of(moved), _tuned_mask(transforms, structure)))
        )
        back = jax.tree.map(lambda a, b: (a + b) / 2, old.parameters, old.last_good)
        new = jax.tree.map(
            lambda a, b: jnp.where(good, a, b).astype(b.dtype),
            _SearchState(moved, old.parameters, state, old.skipped),
            _SearchState(back, old.last_good, old.optimizer_state, old.skipped + 1),
        )
        return new, losses.at[i].set(value)

    search, losses = jax.lax.fori_loop(0, span[1], step, (search, jnp.zeros(_BLOCK)))
    # After a failure the untried last step may lie where the loss is not finite.
    final = jax.tree.map(
        lambda a, b: jnp.where(search.skipped > 0, a, b), search.last_good, search.parameters
    )
    return search, losses, eqx.filter(weights_of(final), _tuned_mask(transforms, structure))


def _tuned_mask(transforms: list[ConstrainedLeaf | None], structure: TreeStructure) -> PyTree:
    return structure.unflatten([transform is not None for transform in transforms])
