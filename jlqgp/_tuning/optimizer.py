"""Serving an Optax optimiser: the extra arguments that it takes, and the parameters that it sees.

A free entry is its own parameter. A positive or definite one moves by steps in a logarithm, whose
origin means nothing. So there an optimiser must either not care where the origin is, as L-BFGS, or
use the weights only in proportion and forget them, as weight decay. The second kind is shown them
in the units of the steps. Any other is refused.
"""

import functools
import hashlib
import re
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, PyTree

from jlqgp._backend.capture import capture
from jlqgp._backend.errors import raise_unless_ok
from jlqgp._backend.modes import in_plain_mode
from jlqgp._backend.outer_jit import quick_jit
from jlqgp._common.arrays import Scalar, strongly_typed
from jlqgp._common.status import Status, nan_unless_ok
from jlqgp._common.tracing import concrete_or_none

from .constraints import ConstrainedLeaf

Objective = Callable[[PyTree], Scalar]

# Optax does not tell which extra arguments an optimiser takes, and its line searches reject any
# that they do not know. So these sets are offered in turn.
_USUAL = "value", "grad", "value_fn"
_OFFERS = _USUAL, (*_USUAL, "obj_fn", "grad_fn"), ("obj_fn",), ("grad_fn",), ("value",)
_TRIAL_STEPS = 4  # more than one, since a schedule may begin with a learning rate of 0
# Whether each case that has passed its trial sees sizes. Tracing the trial again would double the
# time of a short search.
_PASSED: dict[bytes, bool] = {}


class OptimizerPrint(eqx.Module):
    """What an optimiser computes. Two that were made alike have equal prints, in any process."""

    digest: str = eqx.field(static=True)
    constants: list[Array]


class Optimizer(eqx.Module):
    """An Optax optimiser, and how to call it."""

    transformation: optax.GradientTransformation
    extras: tuple[str, ...] = eqx.field(static=True)
    sees_sizes: bool = eqx.field(static=True, default=False)  # in the place of logarithms

    def init(self, parameters: PyTree) -> PyTree:
        return strongly_typed(self.transformation.init(parameters))

    def update(
        self, state: PyTree, parameters: PyTree, value: Scalar, grad: PyTree, objective: Objective
    ) -> tuple[PyTree, PyTree]:
        """The updates and the new state."""
        offered = {
            "value": value,
            "grad": grad,
            "value_fn": objective,
            "obj_fn": objective,
            "grad_fn": lambda parameters, _: jax.grad(objective)(parameters),
        }
        extras = {name: offered[name] for name in self.extras}
        update = optax.with_extra_args_support(self.transformation).update
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes its count of steps with floats
            return update(grad, state, parameters, **extras)

    def find_step(
        self,
        state: PyTree,
        parameters: PyTree,
        value: Scalar,
        grad: PyTree,
        objective: Objective,
        leaves: list[ConstrainedLeaf],
    ) -> tuple[PyTree, PyTree]:
        """`update`, with the parameters as this optimiser must see them."""
        if not self.sees_sizes:
            return self.update(state, parameters, value, grad, objective)
        sizes = _map_leaves(ConstrainedLeaf.measure_in_steps, leaves, parameters)

        def evaluate_near(moved: PyTree) -> Scalar:
            return objective(jax.tree.map(lambda p, a, b: p + (a - b), parameters, moved, sizes))

        return self.update(state, sizes, value, grad, evaluate_near)


def adapt_optimizer(
    transformation: optax.GradientTransformation, parameters: PyTree, leaves: list[ConstrainedLeaf]
) -> tuple[Optimizer, OptimizerPrint, PyTree]:
    """The optimiser, its print, and the parameters. Use those, or `jit` drops the refusal."""
    if not all(callable(getattr(transformation, name, None)) for name in ("init", "update")):
        raise ValueError(
            "optimizer must be an Optax optimiser, such as optax.adam(0.05), got "
            f"{transformation!r:.60}."
        )
    optimizer, trace = _find_extras(transformation, parameters)
    text = re.sub(r" at 0x\w+", "", str(trace.jaxpr))
    imprint = OptimizerPrint(hashlib.sha256(text.encode()).hexdigest(), list(trace.consts))
    if not _reads_parameters(trace, len(leaves)) or not _may_have_logarithms(leaves):
        return optimizer, imprint, parameters
    case = _identify_case(imprint, leaves)
    if case in _PASSED:
        return Optimizer(transformation, optimizer.extras, _PASSED[case]), imprint, parameters
    sees_sizes = not _remembers_parameters(optimizer, parameters, trace)
    optimizer = Optimizer(transformation, optimizer.extras, sees_sizes)
    trial = functools.partial(_try_proportion if sees_sizes else _try_origins, optimizer)
    failures = _run_trial(capture(trial, parameters, leaves, derivatives=False), parameters, leaves)
    if case is not None and (known := concrete_or_none(failures)) is not None and not known.any():
        _PASSED[case] = sees_sizes
        return optimizer, imprint, parameters
    name = _name_optimizer(transformation, parameters)
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(parameters)]

    def explain(_: Status, failed: np.ndarray) -> ValueError:
        return ValueError(
            f"{name} takes steps that depend on the values of its parameters, but "
            f"weights{paths[np.argmax(failed)]} is kept positive or definite, by steps in its "
            'logarithm. Pass constraints="free", or choose another optimizer.'
        )

    status = jnp.where(jnp.any(failures), Status.INVALID_INPUT.value, 0)
    status = raise_unless_ok(status, explain, lambda: failures)
    return optimizer, imprint, jax.tree.map(lambda x: nan_unless_ok(status, x), parameters)


def _identify_case(imprint: OptimizerPrint, leaves: list[ConstrainedLeaf]) -> bytes | None:
    """A digest of all that the trial depends on, or None if some of it is traced."""
    arrays = [*imprint.constants, *(x for leaf in leaves for x in (leaf.positive, leaf.definite))]
    # A random key, as in the state of an optimiser that adds noise, has no part in the verdict.
    arrays = [x for x in arrays if not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)]
    if (known := concrete_or_none(arrays)) is None:
        return None
    return hashlib.sha256(
        b"".join([imprint.digest.encode(), *(x.tobytes() for x in known)])
    ).digest()


def _take_first_step(optimizer: Optimizer, parameters: PyTree, grad: PyTree) -> PyTree:
    """The updates, and the states before and after them, on a loss that is always 0."""
    state = optimizer.init(parameters)
    zero = jnp.zeros(())
    updates, later = optimizer.update(state, parameters, zero, grad, lambda _: zero)
    return updates, (state, later)


def _find_extras(
    transformation: optax.GradientTransformation, parameters: PyTree
) -> tuple[Optimizer, PyTree]:
    """The optimiser with the first set of extra arguments that it takes, and its step's jaxpr."""
    errors = []
    for extras in _OFFERS:
        optimizer = Optimizer(transformation, extras)
        step = functools.partial(_take_first_step, optimizer)
        try:
            trace, (updates, _) = jax.make_jaxpr(step, return_shape=True)(parameters, parameters)
        except (AttributeError, IndexError, TypeError, ValueError) as error:
            errors.append(error)
            continue
        if jax.tree.map(jnp.shape, updates) == jax.tree.map(jnp.shape, parameters):
            return optimizer, trace
        errors.append(ValueError("its updates do not have the shapes of the weights"))
    raise ValueError(
        f"{_name_optimizer(transformation, parameters)} cannot be served "
        f"({type(errors[0]).__name__}: {errors[0]}). tune gives it the weights, one gradient, and "
        f"any of {', '.join(_OFFERS[1])}. Choose another optimizer, or write the loop with Optax."
    ) from errors[0]


def _name_optimizer(transformation: optax.GradientTransformation, parameters: PyTree) -> str:
    """An optimiser has no name, but the classes of its state have, and so does its function."""

    def list_kinds(node: PyTree) -> list[str]:
        children = jax.tree.leaves(node, is_leaf=lambda x: x is not node)
        inner = [kind for child in children if child is not node for kind in list_kinds(child)]
        return [type(node).__name__, *inner]

    try:
        kinds = list_kinds(jax.eval_shape(transformation.init, parameters))
    except (AttributeError, IndexError, TypeError, ValueError):
        kinds = []
    parts = [k.removesuffix("State") for k in kinds if k.endswith("State") and k != "EmptyState"]
    own = getattr(transformation.update, "__qualname__", "").partition(".")[0]
    return f"The optimizer {own}({', '.join(dict.fromkeys(parts))})"


def _reads_parameters(trace: PyTree, count: int) -> bool:
    used = [*trace.jaxpr.outvars, *(x for equation in trace.jaxpr.eqns for x in equation.invars)]
    return not set(map(id, trace.jaxpr.invars[:count])).isdisjoint(map(id, used))


def _may_have_logarithms(leaves: list[ConstrainedLeaf]) -> bool:
    known = concrete_or_none([(leaf.positive, leaf.definite) for leaf in leaves])
    return known is None or any(map(np.any, jax.tree.leaves(known)))


def _remembers_parameters(optimizer: Optimizer, parameters: PyTree, trace: PyTree) -> bool:
    """Whether the state depends on the parameters. `vmap` knows, even through branches."""
    count = len(jax.tree.leaves(parameters))
    given = set(map(id, trace.jaxpr.invars[:count]))
    # L-BFGS stores them as they are, and `vmap` would take long over its line search.
    if not given.isdisjoint(map(id, trace.jaxpr.outvars[count:])):
        return True
    step = jax.vmap(lambda p: _take_first_step(optimizer, p, parameters)[1], out_axes=None)
    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((2, *x.shape), x.dtype), parameters)
    try:
        jax.eval_shape(step, batch)
    except ValueError:  # a result differs along the batch
        return True
    return False


@quick_jit
def _run_trial(trial: Callable[..., Array], *arguments: PyTree) -> Bool[Array, " leaves"]:
    return trial(*arguments)


@in_plain_mode
def _try_origins(
    optimizer: Optimizer, parameters: PyTree, leaves: list[ConstrainedLeaf]
) -> Bool[Array, " leaves"]:
    """Which leaves take other steps down a bowl when the origin of their logarithms is moved."""
    far = 64.0

    def descend(shift: Scalar) -> PyTree:
        start = _map_leaves(
            lambda leaf, p: p + (shift * leaf.is_relative).astype(p.dtype), leaves, parameters
        )

        def bowl(now: PyTree) -> Scalar:
            # No simple step lands on this centre, where rounding would decide the next one.
            gaps = jax.tree.map(lambda a, b: jnp.sum((a - b + 2.3) ** 2), now, start)
            return jnp.asarray(sum(jax.tree.leaves(gaps)), float)

        def step(carry: PyTree, _: None) -> tuple[PyTree, PyTree]:
            now, state = carry
            updates, later = optimizer.update(state, now, *jax.value_and_grad(bowl)(now), bowl)
            return (optax.apply_updates(now, updates), _cast_like(later, state)), updates

        return jax.lax.scan(step, (start, optimizer.init(start)), length=_TRIAL_STEPS)[1]

    def differs(leaf: ConstrainedLeaf, steps: Array) -> Array:
        # The second term is for the rounding of parameters that far out.
        allowed = 1e-2 * jnp.abs(steps[0]).max(initial=0) + 1e-5 * far
        return jnp.any(leaf.is_relative & (jnp.abs(steps - steps[0]) > allowed))

    steps = jax.lax.map(descend, jnp.array([0, far, -far]))
    return jnp.stack(list(map(differs, leaves, jax.tree.leaves(steps))))


@in_plain_mode
def _try_proportion(
    optimizer: Optimizer, parameters: PyTree, leaves: list[ConstrainedLeaf]
) -> Bool[Array, " leaves"]:
    """Which leaves, with no gradient, are not moved in proportion to their size, as by a bound."""
    huge = 1e8
    zeros = jax.tree.map(jnp.zeros_like, parameters)

    def rest(size: Scalar) -> PyTree:
        sizes = jax.tree.map(lambda x: jnp.full_like(x, size), zeros)

        def step(state: PyTree, _: None) -> tuple[PyTree, PyTree]:
            zero = jnp.zeros(())
            updates, later = optimizer.update(state, sizes, zero, zeros, lambda _: zero)
            return _cast_like(later, state), updates

        return jax.lax.scan(step, optimizer.init(sizes), length=_TRIAL_STEPS)[1]

    def differs(leaf: ConstrainedLeaf, steps: Array) -> Array:
        at_zero, at_one, at_huge = steps
        error = jnp.abs((at_huge - at_zero) / huge - (at_one - at_zero))
        return jnp.any(leaf.is_relative & (error > 1e-2 * (jnp.abs(at_zero) + jnp.abs(at_one))))

    steps = jax.lax.map(rest, jnp.array([0, 1, huge]))
    return jnp.stack(list(map(differs, leaves, jax.tree.leaves(steps))))


def _map_leaves(
    function: Callable[[ConstrainedLeaf, Array], Array], leaves: list[ConstrainedLeaf], tree: PyTree
) -> PyTree:
    arrays, structure = jax.tree.flatten(tree)
    return structure.unflatten(map(function, leaves, arrays))


def _cast_like(tree: PyTree, model: PyTree) -> PyTree:
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), tree, model)
