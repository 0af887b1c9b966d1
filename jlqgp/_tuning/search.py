"""The steps of the search, as code to be compiled."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jlqgp._backend.loops import any_member
from jlqgp._common.arrays import Scalar, TreeStructure

from .constraints import ConstrainedLeaf
from .optimizer import Optimizer
from .pressure import Pressure

Loss = Callable[[PyTree, PRNGKeyArray], ArrayLike | tuple[ArrayLike, PyTree]]
# It takes the step's number, the tuned leaves, the loss, and whether the search has stopped
# already.
TracedCallback = Callable[[Array, PyTree, Scalar, Array], Bool[Array, ""]]


class SearchState(eqx.Module):
    """What the loop carries. Parameters are the unconstrained form of the weights."""

    parameters: PyTree
    last_good: PyTree  # the latest parameters whose loss and gradient were finite
    optimizer_state: PyTree
    pressures: list[Pressure | None]  # for each tuned leaf, if "auto" chose its constraint
    steps: Int[Array, ""]
    skipped: Int[Array, ""]


class Block(NamedTuple):
    """What some steps gave. The arrays have a row for each step that there was room for."""

    state: SearchState
    losses: Float[Array, " room"]
    aux: PyTree
    tried: PyTree  # the tuned leaves at which the last loss was taken
    tuned: PyTree  # the tuned leaves after the last step
    has_stopped: Bool[Array, ""]


class Search(eqx.Module):
    """Gradient descent on the parameters of some weights. Calling it takes a block of steps."""

    loss: Loss
    optimizer: Optimizer
    transforms: list[ConstrainedLeaf | None]  # for each leaf of the weights; None if it is fixed
    fixed_leaves: Sequence[object]
    structure: TreeStructure = eqx.field(static=True)
    has_aux: bool = eqx.field(static=True)
    room: int = eqx.field(static=True)  # the most steps of a block
    callback: TracedCallback | None = eqx.field(static=True, default=None)

    @property
    def _tuned(self) -> list[ConstrainedLeaf]:
        return [transform for transform in self.transforms if transform is not None]

    def begin(self, parameters: PyTree) -> SearchState:
        pressures = [Pressure.at_rest(t) if t.is_auto else None for t in self._tuned]
        state = self.optimizer.init(parameters)
        none = jnp.zeros((), int)
        return SearchState(parameters, parameters, state, pressures, none, none)

    def _constrained(self, parameters: PyTree) -> PyTree:
        """The tuned leaves in the structure of the weights, with None for the others."""
        each = iter(jax.tree.leaves(parameters))
        return self.structure.unflatten([t and t(next(each)) for t in self.transforms])

    def weights(self, tuned: PyTree) -> PyTree:
        """The tuned leaves together with the fixed ones."""
        each, pairs = (
            iter(jax.tree.leaves(tuned)),
            zip(self.transforms, self.fixed_leaves, strict=True),
        )
        return self.structure.unflatten([next(each) if t else leaf for t, leaf in pairs])

    def _objective(self, parameters: PyTree, key: PRNGKeyArray) -> tuple[Scalar, PyTree]:
        result: PyTree = self.loss(self.weights(self._constrained(parameters)), key)
        is_pair = isinstance(result, tuple | list) and len(result) == 2
        if self.has_aux and not is_pair:
            raise ValueError(
                "With has_aux=True, loss must return a pair (loss, aux), got "
                f"{eqx.tree_pformat(result)}."
            )
        pair: PyTree = result if self.has_aux else (result, None)
        value, aux = pair
        if not eqx.is_array_like(value) or jnp.shape(value) != ():
            remedy = "Pass has_aux=True" if is_pair and not self.has_aux else "Take a mean"
            raise ValueError(
                f"loss must return one number, got {eqx.tree_pformat(value)}. {remedy}."
            )
        if not all(map(eqx.is_array_like, jax.tree.leaves(aux))):
            raise ValueError(
                f"With has_aux=True, aux must hold only arrays, got {eqx.tree_pformat(aux)}."
            )
        return jnp.asarray(value, float), aux

    def _step(self, old: SearchState, key: PRNGKeyArray) -> tuple[SearchState, Scalar, PyTree]:
        key = jax.random.fold_in(key, old.steps)
        (value, aux), grad = jax.value_and_grad(self._objective, has_aux=True)(old.parameters, key)
        updates, state = self.optimizer.find_step(
            old.optimizer_state,
            old.parameters,
            value,
            grad,
            lambda parameters: self._objective(parameters, key)[0],
            self._tuned,
        )
        moved = optax.apply_updates(old.parameters, updates)
        each = zip(
            old.pressures, self._tuned, *map(jax.tree.leaves, (old.parameters, grad)), strict=True
        )
        pressures = [pressure and pressure.after(*rest) for pressure, *rest in each]
        leaves = jax.tree.leaves((value, grad, self._constrained(moved)))
        is_good = jnp.all(jnp.array([jnp.all(jnp.isfinite(x)) for x in leaves]))
        back = jax.tree.map(lambda a, b: (a + b) / 2, old.parameters, old.last_good)
        new = _selected(
            is_good,
            SearchState(moved, old.parameters, state, pressures, old.steps + 1, old.skipped),
            SearchState(
                back,
                old.last_good,
                old.optimizer_state,
                old.pressures,
                old.steps + 1,
                old.skipped + 1,
            ),
        )
        return new, value, jax.tree.map(jnp.asarray, aux)

    def __call__(
        self, state: SearchState, key: PRNGKeyArray, count: Int[Array | np.ndarray, ""]
    ) -> Block:
        """Take `count` steps. It is an array, so that blocks of any length compile once."""
        # The step is traced once, here, which also tells the shapes of its results.
        step = jax.jit(lambda state: self._step(state, key))
        _, *row = step.eval_shape(state)
        history = jax.tree.map(lambda x: _blank((self.room, *x.shape), x.dtype), tuple(row))

        def once(carry: PyTree) -> PyTree:
            i, old, history, tried, has_stopped = carry
            new, *row = step(old)
            taken = (
                new,
                jax.tree.map(lambda all, x: all.at[i].set(x), history, tuple(row)),
                old.parameters,
            )
            if self.callback is None:
                return i + 1, *taken, has_stopped
            stops = self.callback(old.steps, self._constrained(old.parameters), row[0], has_stopped)
            return i + 1, *_selected(has_stopped, (old, history, tried), taken), has_stopped | stops

        _, state, (losses, aux), tried, has_stopped = jax.lax.while_loop(
            lambda carry: (carry[0] < count) & any_member(~carry[-1]),
            once,
            (0, state, history, state.parameters, jnp.array(False)),
        )
        # After a failure the untried last step may lie where the loss is not finite.
        final = _selected(state.skipped > 0, state.last_good, state.parameters)
        return Block(
            state, losses, aux, self._constrained(tried), self._constrained(final), has_stopped
        )


def _blank(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return jnp.full(shape, jnp.nan if jnp.issubdtype(dtype, jnp.inexact) else 0, dtype)


def _selected(which: Array, a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(which, a, b).astype(b.dtype), a, b)
