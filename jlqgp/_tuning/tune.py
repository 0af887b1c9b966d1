"""The one Optax loop."""

import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jlqgp._backend.devices import is_bound, unbound
from jlqgp._backend.jit_options import wide_jit
from jlqgp._common.arrays import strongly_typed
from jlqgp._common.checks import check_count, check_key
from jlqgp._common.display import axes

from .constraints import ConstrainedLeaf, constrained_leaves

_ADAM = optax.adam(0.05)
_BLOCK = 256  # the most steps between two returns to Python
_BLOCK_SECONDS = 1.0


class Tuning(eqx.Module):
    """The tuned `weights`, the `losses` before each step, and how many steps were `skipped`."""

    weights: PyTree
    losses: Float[Array, " steps"]
    skipped: int

    def __repr__(self) -> str:
        losses = np.asarray(self.losses)
        return (
            f"Tuning({len(losses)} steps, {self.skipped} skipped, "
            f"loss {losses[0]:.6g} → {losses[-1]:.6g})"
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the loss against the step, and return the Matplotlib axes."""
        ax = axes(ax, "step", "loss")
        losses = np.asarray(self.losses)
        ax.plot(losses)
        if np.nanmin(losses) > 0 and np.nanmax(losses) > 100 * np.nanmin(losses):
            ax.set_yscale("log")
        return ax


class _Search(eqx.Module):
    parameters: PyTree
    last_good: PyTree  # the latest parameters whose loss and gradient were finite
    optimizer_state: PyTree
    skipped: Int[Array, ""]


def tune(
    loss: Callable[[Any, PRNGKeyArray], Any],
    weights: PyTree,
    *,
    key: PRNGKeyArray,
    optimizer: optax.GradientTransformation = _ADAM,
    steps: int = 300,
    constraints: PyTree = None,
    progress: Callable[[int, int], Any] | None = None,
) -> Tuning:
    """Minimise the scalar `loss(weights, key)`, with a fresh key at every step.

    `weights` is any pytree; its floating leaves are tuned. By default a symmetric positive
    definite matrix stays so, other positive entries stay positive, and the rest are free.
    `constraints` overrides that with a pytree prefix of "auto", "positive", "definite",
    "free" and "fixed". Constrained weights move by relative steps.

    A step whose loss or gradient is not finite is skipped, and the search steps back halfway
    to the last weights that had finite ones. `progress(done, total)` is called between blocks
    of steps.
    """
    steps = check_count(steps, "steps")
    check_key(key)
    leaves, structure = jax.tree.flatten(weights)
    maps = constrained_leaves(weights, constraints)
    if not any(maps):
        raise ValueError(
            "weights has nothing to tune: no floating-point leaf that is not fixed. "
            "Write 1.0 in place of 1."
        )
    rest = [None if chart else leaf for chart, leaf in zip(maps, leaves, strict=True)]
    # Parameters keep the structure of the weights, for optimisers that mask or label by it.
    zeros = structure.unflatten([chart and jnp.zeros_like(chart.start) for chart in maps])
    state = strongly_typed(optimizer.init(zeros))
    search = _Search(zeros, zeros, state, jnp.zeros((), int))

    losses, count, free = [], 1, not is_bound(search)
    while (done := len(losses)) < steps:
        count, began = min(count, steps - done), time.perf_counter()
        span = np.array([done, count])
        search, block, weights = _block(loss, optimizer, maps, rest, structure, search, key, span)
        if free:  # A loss that is shared among devices binds its results, which would compile anew.
            search, weights = unbound((search, weights))
        losses.extend(np.asarray(block)[:count])
        pace = (time.perf_counter() - began) / count
        count = int(np.clip(_BLOCK_SECONDS / max(pace, 1e-9), 1, _BLOCK))
        if progress is not None:
            progress(len(losses), steps)
    if search.skipped == steps:
        raise RuntimeError(
            f"The loss or its gradient was not finite in any of the {steps} steps (first loss: "
            f"{losses[0]}). Check jax.value_and_grad(loss)(weights, key) at the starting weights."
        )
    return Tuning(weights, jax.device_put(np.array(losses)), int(search.skipped))


def _finite(tree: PyTree) -> Array:
    return jnp.all(jnp.array([jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(tree)]))


@wide_jit
def _block(
    loss: Callable[[Any, PRNGKeyArray], Any],
    optimizer: optax.GradientTransformation,
    maps: list[ConstrainedLeaf | None],
    rest: list[Any],
    structure: Any,
    search: _Search,
    key: PRNGKeyArray,
    span: Int[Array, " 2"] | np.ndarray,
) -> tuple[_Search, Float[Array, " block"], PyTree]:
    """Take `span[1]` steps, numbered from `span[0]`."""

    def weights_of(parameters: PyTree) -> PyTree:
        free = iter(jax.tree.leaves(parameters))
        pairs = zip(maps, rest, strict=True)
        return structure.unflatten([chart(next(free)) if chart else x for chart, x in pairs])

    def step(i: Array, carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
        old, losses = carry

        def objective(parameters: PyTree) -> Array:
            value = loss(weights_of(parameters), jax.random.fold_in(key, span[0] + i))
            if not eqx.is_array_like(value) or jnp.shape(value) != ():
                raise ValueError(
                    f"loss must return one number, got {eqx.tree_pformat(value)}. Take a mean."
                )
            return jnp.asarray(value, float)

        value, grad = jax.value_and_grad(objective)(old.parameters)
        updates, state = optax.with_extra_args_support(optimizer).update(
            grad, old.optimizer_state, old.parameters, value=value, grad=grad, value_fn=objective
        )
        moved = optax.apply_updates(old.parameters, updates)
        good = _finite((value, grad, eqx.filter(weights_of(moved), _tuned(maps, structure))))
        back = jax.tree.map(lambda a, b: (a + b) / 2, old.parameters, old.last_good)
        new = jax.tree.map(
            lambda a, b: jnp.where(good, a, b).astype(b.dtype),
            _Search(moved, old.parameters, state, old.skipped),
            _Search(back, old.last_good, old.optimizer_state, old.skipped + 1),
        )
        return new, losses.at[i].set(value)

    search, losses = jax.lax.fori_loop(0, span[1], step, (search, jnp.zeros(_BLOCK)))
    # After a failure the untried last step may lie where the loss is not finite.
    final = jax.tree.map(
        lambda a, b: jnp.where(search.skipped > 0, a, b), search.last_good, search.parameters
    )
    return search, losses, weights_of(final)


def _tuned(maps: list[ConstrainedLeaf | None], structure: Any) -> PyTree:
    return structure.unflatten([chart is not None for chart in maps])
