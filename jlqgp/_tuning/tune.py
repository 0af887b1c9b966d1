"""Tune weights against a loss."""

from __future__ import annotations

import dataclasses
import functools
import time
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jlqgp._backend.capture import Pure, capture
from jlqgp._backend.devices import on_any_device, uncommitted
from jlqgp._backend.host import asked_of_host
from jlqgp._backend.modes import in_plain_mode
from jlqgp._backend.outer_jit import wide_jit
from jlqgp._backend.staging import is_staged
from jlqgp._common.arrays import owned
from jlqgp._common.checks import check_count
from jlqgp._common.keys import check_key
from jlqgp._common.progress import Progress, check_progress, reporting
from jlqgp._common.tracing import concrete_or_none

from .constraints import ConstrainedLeaf, constrained_leaves
from .optimizer import adapt_optimizer
from .pressure import warn_if_pressed
from .result import Bookmark, Tuning, bookmark_of, is_same
from .search import Block, Loss, Search, SearchState

_ADAM = optax.adam(0.05)
_BLOCK = 256  # the most steps between two returns to Python
_BLOCK_SECONDS = 1.0  # the time that a block aims at, so that progress and Ctrl-C stay prompt

Callback = Callable[[int, PyTree, float], object]


def tune(
    loss: Loss,
    weights: PyTree,
    *,
    key: PRNGKeyArray,
    optimizer: optax.GradientTransformation = _ADAM,
    steps: int = 300,
    constraints: PyTree = None,
    has_aux: bool = False,
    callback: Callback | None = None,
    resume: Tuning | None = None,
    progress: Progress | bool | None = None,
) -> Tuning:
    """Minimise a loss over any pytree of weights by gradient descent, within constraints.

    A step whose loss or gradient is not finite is skipped, and the search moves halfway back to the
    last weights at which both were. To have failed solves skipped in that way, give them
    `throw=False`.

    The loop is compiled here, so `tune` needs no `jit`. It does work under `jit` and `vmap`, which
    tunes many problems or starts as one batch. A search that never had a finite step then gives NaN
    weights, and the losses after a callback's stop are NaN.

    Args:
        loss: `loss(weights, key)` returns one number, and JAX must be able to differentiate it. It
            gets a fresh key at every step, and sees its globals as they are at this call.
        weights: where to start: any pytree, such as a `Cost`. Its floating-point leaves are tuned.
        key: the JAX random key from which the steps' keys are derived.
        optimizer: any Optax optimiser. The default is `optax.adam(0.05)`. It gets whichever it
            takes of `value`, `grad`, `value_fn`, `obj_fn` and `grad_fn`. Free weights take the
            steps of a plain Optax loop. Positive and definite ones move by relative steps, so
            their units do not matter to the learning rate.
        steps: how many steps to take.
        constraints: "positive", "definite" (symmetric positive definite), "free", "fixed" or
            "auto", or a pytree of these that is a prefix of `weights`. The default is "auto": a
            matrix that starts definite stays so, other positive entries stay positive, and the rest
            are free. The layers of `equinox.nn` are free, and break times and references are fixed.
            It warns if it holds back an entry that the loss would take below 0.
        has_aux: whether `loss` returns a pair `(loss, aux)`, where `aux` is any pytree of arrays.
        callback: `callback(step, weights, loss)` is called at each step, counted from 0, with the
            weights at which that loss was taken. If it returns True, the search ends with them.
        resume: what an earlier call returned, to take `steps` more. With the same `key`, the result
            is that of one longer call. The weights must be the earlier ones, as given or as tuned,
            and the optimiser must be the same.
        progress: True for a bar on a terminal, or a function `progress(done, total)`. It is called
            about once a second, or every 256 steps if that is sooner, and not under `jit` or
            `vmap`.

    Returns:
        `Tuning`, with the tuned `weights`, the `losses`, the number of `skipped` steps and any
        `aux`.

    Raises:
        ValueError: there is nothing to tune, a weight starts outside its constraint, the loss is
            not one number, the optimiser cannot be served, or `resume` comes from other weights or
            another optimiser.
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
    check_progress(progress)
    if callback is not None and not callable(callback):
        raise ValueError(
            f"callback must be a function (step, weights, loss), got {callback!r:.60}."
        )
    staged, weights = is_staged(), owned(weights)
    search, bookmark = _started(loss, weights, optimizer, constraints, resume, has_aux)
    if staged:
        block = _run_staged(search, bookmark.state, key, steps, callback)
    else:
        with reporting(progress, "Tuning") as report:
            block = _run_in_blocks(search, bookmark.state, key, steps, callback, report)

    state, history = block.state, (block.losses, block.aux)
    if resume is not None:
        if jax.tree.structure(resume.aux) != jax.tree.structure(block.aux):
            raise ValueError(
                "resume has another aux than this loss returns. Keep has_aux and aux as they were."
            )
        history = jax.tree.map(
            lambda *both: jnp.concatenate(both), (resume.losses, resume.aux), history
        )
    if not staged and state.skipped == state.steps:
        raise RuntimeError(
            f"The loss or its gradient was not finite in any of the {state.steps} steps (first "
            f"loss: {history[0][0]}). Check jax.value_and_grad(loss)(weights, key) at the starting "
            "weights."
        )
    names = [
        "weights" + jax.tree_util.keystr(at)
        for at, _ in jax.tree.leaves_with_path(state.parameters)
    ]
    if any(state.pressures):
        if (pressed := concrete_or_none(flags := _pressed(state, bookmark.transforms))) is None:
            jax.debug.callback(functools.partial(warn_if_pressed, names), flags)
        else:
            warn_if_pressed(names, pressed)
    skipped = state.skipped if staged else int(state.skipped)
    return Tuning(
        search.weights(block.tuned),
        history[0],
        skipped,
        history[1],
        dataclasses.replace(bookmark, state=state),
    )


def _started(
    loss: Loss,
    weights: PyTree,
    optimizer: optax.GradientTransformation,
    constraints: PyTree,
    resume: Tuning | None,
    has_aux: bool,
) -> tuple[Search, Bookmark]:
    """The search, and where it starts."""
    earlier = None if resume is None else bookmark_of(resume, weights)
    leaves, structure = jax.tree.flatten(weights)
    transforms = constrained_leaves(weights, constraints) if earlier is None else earlier.transforms
    if not any(transforms):
        raise ValueError(
            "weights has nothing to tune: no floating-point leaf that is not fixed. "
            "Write 1.0 in place of 1."
        )
    pairs = list(zip(transforms, leaves, strict=True))
    # Parameters keep the structure of the weights, for optimisers that mask or label by it.
    parameters = structure.unflatten([t and t.first_parameter for t in transforms])
    adapted, imprint, parameters = adapt_optimizer(
        optimizer, parameters, list(filter(None, transforms))
    )
    search = Search(
        loss,
        adapted,
        transforms,
        [None if t else x for t, x in pairs],
        structure,
        has_aux,
        _BLOCK,
    )
    now = Bookmark(search.begin(parameters), transforms, imprint)
    if earlier is None:
        return search, now
    if not is_same(now.optimizer, earlier.optimizer):
        raise ValueError(
            "resume comes from a search with another optimizer, or another release of jlqgp, JAX "
            "or Optax. Pass the same optimizer, with the same settings, or leave resume out and "
            "start from resume.weights."
        )
    first = structure.unflatten([t.start if t else x for t, x in pairs])
    if constraints is not None and not is_same(constrained_leaves(first, constraints), transforms):
        raise ValueError(
            "resume comes from a search with other constraints. Leave constraints out to keep "
            "those, or leave resume out and start from resume.weights."
        )
    return search, earlier


def _run_in_blocks(
    search: Search,
    state: SearchState,
    key: PRNGKeyArray,
    steps: int,
    callback: Callback | None,
    report: Progress,
) -> Block:
    """All the steps, with a return to Python after each block of them."""
    run = search
    if not isinstance(search.loss, Pure):
        # The optimiser is captured with the loss, since its schedule may read globals too.
        with on_any_device():
            run = capture(search, state, key, np.array(1), derivatives=False)
    run, state, key = uncommitted((run, state, key))
    parts, done, count = [], 0, 1
    while True:
        count, began = min(count, steps - done), time.perf_counter()
        # A loss that is shared among devices commits its results to them, and the next block would
        # then compile anew.
        block: Block = uncommitted(_run_block(run, state, key, np.array(count)))
        parts.append(
            jax.tree.map(
                lambda x, count=count: np.array(np.asarray(x)[:count]), (block.losses, block.aux)
            )
        )
        seconds_per_step, done = (time.perf_counter() - began) / count, done + count
        report(done, steps)
        if callback is None:
            count = int(np.clip(_BLOCK_SECONDS / max(seconds_per_step, 1e-9), 1, _BLOCK))
        elif callback(int(state.steps), search.weights(block.tried), float(parts[-1][0][0])):
            block, done = block._replace(tuned=block.tried), steps
        state = block.state
        if done == steps:
            losses, aux = jax.device_put(jax.tree.map(lambda *all: np.concatenate(all), *parts))
            return block._replace(losses=losses, aux=aux)


@wide_jit
def _run_block(search: Callable[..., Block], *arguments: PyTree) -> Block:
    with on_any_device():
        return search(*arguments)


def _run_staged(
    search: Search, state: SearchState, key: PRNGKeyArray, steps: int, callback: Callback | None
) -> Block:
    """All the steps as one block, for a caller that JAX is tracing."""
    traced, others = eqx.partition(list(search.fixed_leaves), eqx.is_array)
    structure, is_tuned = search.structure, [t is not None for t in search.transforms]

    def on_host(
        step: Array, tuned: PyTree, loss: Array, has_stopped: Array, fixed: PyTree
    ) -> np.bool_:
        each, pairs = (
            iter(jax.tree.leaves(tuned)),
            zip(is_tuned, eqx.combine(fixed, others), strict=True),
        )
        weights = structure.unflatten([next(each) if moves else x for moves, x in pairs])
        return np.bool_(
            bool(has_stopped or (callback and callback(int(step), weights, float(loss))))
        )

    def ask_host(*arguments: PyTree) -> Array:
        return asked_of_host(on_host, *arguments, traced)

    search = dataclasses.replace(search, room=steps, callback=callback and ask_host)
    block = search(state, key, np.array(steps))
    has_failed = block.state.skipped == block.state.steps

    def chosen(tried: Array, tuned: Array) -> Array:
        return jnp.where(has_failed, jnp.nan, jnp.where(block.has_stopped, tried, tuned))

    return block._replace(tuned=jax.tree.map(chosen, block.tried, block.tuned))


@jax.jit
@in_plain_mode
def _pressed(state: SearchState, transforms: list[ConstrainedLeaf | None]) -> list[Array]:
    each = zip(
        state.pressures, filter(None, transforms), jax.tree.leaves(state.parameters), strict=True
    )
    return [jnp.array(False) if p is None else jnp.any(p.is_pressed(t, x)) for p, t, x in each]
