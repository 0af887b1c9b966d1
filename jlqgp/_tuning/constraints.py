"""Weights as functions of unconstrained parameters, for the tuner."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jlqgp._backend.errors import raise_unless_ok
from jlqgp._backend.matmul import matmul
from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import diagonal_of, strongly_typed, symmetric
from jlqgp._common.status import Status, nan_unless_ok
from jlqgp._common.tracing import concrete_or_none
from jlqgp._problem.checks import check_values, is_definite
from jlqgp._problem.coefficients import Varying
from jlqgp._problem.cost import Cost
from jlqgp._problem.function import Function

_KINDS = ("auto", "positive", "definite", "free", "fixed")


class ConstrainedLeaf(eqx.Module):
    """One leaf of the weights, as a function of an unconstrained parameter of the same shape.

    A free entry is its own parameter. A positive one is its `start` times the exponential of its
    parameter. A definite matrix has the Cholesky factor of its `start` multiplied by a triangular
    matrix with a positive diagonal.

    The kind of constraint is held in arrays, so that a new start never recompiles.
    """

    start: Array
    positive: Bool[Array, "..."]
    definite: Bool[Array, ""]
    factor: Float[Array, "... k k"] | None  # Cholesky factor of a square start
    is_auto: bool = eqx.field(static=True)  # whether the constraint was chosen by "auto"

    @property
    def is_logarithm(self) -> Bool[Array, "..."]:
        """Which parameters are logarithms: of a positive entry, or of a definite matrix's pivot."""
        if self.factor is None:
            return self.positive
        return self.positive | (self.definite & np.eye(self.factor.shape[-1], dtype=bool))

    @property
    def is_relative(self) -> Bool[Array, "..."]:
        """Which parameters are not the weights themselves, and are 0 at the start."""
        return self.positive | self.definite

    @property
    def first_parameter(self) -> Array:
        return jnp.where(self.is_relative, 0, self.start)

    @in_plain_mode
    def measure_in_steps(self, parameter: Array) -> Array:
        """The weights in the units of their steps: a step of ε times this scales them by 1 + ε."""
        below_pivots = jnp.tril(parameter, -1) / 2 if self.factor is not None else 0
        return jnp.where(self.is_logarithm, 1, jnp.where(self.definite, below_pivots, parameter))

    @in_plain_mode
    def __call__(self, parameter: Array) -> Array:
        grown = self.start * jnp.exp(jnp.where(self.positive, parameter, 0))
        entrywise = jnp.where(self.positive, grown, parameter)
        if self.factor is None:
            return entrywise
        # Steps are relative to the start, so the learning rate does not depend on units.
        step = jnp.where(self.definite, parameter, 0) / 2
        eye = jnp.eye(step.shape[-1], dtype=step.dtype)
        factor = matmul(self.factor, jnp.tril(step, -1) + eye * jnp.exp(step * eye))
        return jnp.where(self.definite, symmetric(matmul(factor, factor.mT)), entrywise)


def constrained_leaves(weights: PyTree, constraints: PyTree) -> list[ConstrainedLeaf | None]:
    """A `ConstrainedLeaf` for each leaf of `weights`, or None for one that is not tuned."""
    try:
        kinds = jax.tree.map(
            lambda kind, part: jax.tree.map(lambda _: kind or "auto", part),
            constraints,
            weights,
            is_leaf=lambda node: node is None,
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"constraints must be one of {_KINDS}, or a pytree of them that is a prefix of "
            f"weights: {error}"
        ) from None
    leaves = jax.tree.leaves_with_path(weights)
    found = []
    for (path, leaf), kind, is_layer in zip(
        leaves, jax.tree.leaves(kinds), _in_layers(weights), strict=True
    ):
        if kind == "auto":
            kind = "fixed" if _is_time_or_reference(weights, path) else "free" if is_layer else kind
        found.append(_constrained_leaf(leaf, kind, "weights" + jax.tree_util.keystr(path)))
    return found


def _in_layers(tree: PyTree) -> list[bool]:
    """For each leaf, whether it belongs to a layer of `equinox.nn`, whose signs mean nothing."""

    def is_layer(node: object) -> bool:
        return any(kind.__module__.startswith("equinox.nn") for kind in type(node).__mro__)

    found = []
    for node in jax.tree.leaves(tree, is_leaf=lambda x: is_layer(x) or isinstance(x, Function)):
        if isinstance(node, Function):  # It holds the arrays of a callable, which may be a network.
            flags = zip(_in_layers(node.original()), node.arrays, strict=True)
            found += [flag for flag, array in flags if array is not None]
        else:
            found += [is_layer(node)] * len(jax.tree.leaves(node))
    return found


def _is_time_or_reference(weights: PyTree, path: KeyPath) -> bool:
    """Whether the leaf holds breaks or a reference, which state the problem and are not weights."""
    nodes = jax.tree.leaves_with_path(weights, is_leaf=lambda x: isinstance(x, Cost | Varying))
    for prefix, node in nodes:
        if isinstance(node, Cost | Varying) and path[: len(prefix)] == prefix:
            fields = {getattr(key, "name", None) for key in path[len(prefix) :]}
            return bool(fields & {"breaks", "x_ref", "u_ref"})
    return False


def _constrained_leaf(leaf: PyTree[ArrayLike], kind: object, name: str) -> ConstrainedLeaf | None:
    """Check one leaf against its kind of constraint. None if the leaf is not tuned."""
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ValueError(f"The constraint on {name} must be one of {_KINDS}, got {kind!r}.")
    is_real = (eqx.is_inexact_array(leaf) or isinstance(leaf, float)) and not jnp.iscomplexobj(leaf)
    if kind == "fixed" or not is_real:
        return None
    with jax.ensure_compile_time_eval():  # so that a constant can be checked under `jit` too
        start = concrete_or_none(jnp.asarray(leaf))
    if start is None:
        return _traced_leaf(strongly_typed(jnp.asarray(leaf)), kind, name)
    check_values(start, name)
    square = start.ndim >= 2 and start.shape[-1] == start.shape[-2] and start.size > 0
    definite = square and kind in ("auto", "definite") and _all_definite(start)
    is_positive_scalar = start.size == 1 and bool(np.all(start > 0))
    if kind == "definite" and not (definite or is_positive_scalar):
        raise ValueError(
            f"{name} must start symmetric and positive definite to be kept so, got {start}."
        )
    if kind == "positive" and not np.all(start > 0):
        raise ValueError(
            f"{name} must start above 0 to be kept positive, got {start}. "
            'Start it higher, or mark it "free".'
        )
    factor = None
    if square:
        factor = np.linalg.cholesky(start.astype(float)) if definite else np.zeros_like(start)
        factor = jnp.asarray(factor, start.dtype)
    positive = (start > 0) & (kind != "free") & (not definite)
    return ConstrainedLeaf(
        jnp.asarray(start), jnp.asarray(positive), jnp.asarray(definite), factor, kind == "auto"
    )


@in_plain_mode
def _traced_leaf(start: Array, kind: str, name: str) -> ConstrainedLeaf:
    """The same under `jit` or `vmap`, where the checks wait until the values are known."""
    factor, definite = None, jnp.array(False)
    if start.ndim >= 2 and start.shape[-1] == start.shape[-2] and start.size > 0:
        eps, size = jnp.finfo(start.dtype).eps, start.shape[-1]
        factor = jnp.linalg.cholesky(start)
        # A pivot that is only a rounding error of its entry on the diagonal is no sign of
        # definiteness.
        pivots = diagonal_of(factor) ** 2 > size * eps * diagonal_of(start)
        largest = jnp.max(jnp.abs(start), axis=(-2, -1), keepdims=True)
        is_symmetric = jnp.all(jnp.abs(start - start.mT) <= eps**0.5 * largest)
        definite = (kind in ("auto", "definite")) & is_symmetric & jnp.all(pivots)
        factor = jnp.where(definite, factor, 0)
    is_positive = jnp.all(start > 0)
    allowed = {"positive": is_positive, "definite": definite | (is_positive & (start.size == 1))}
    is_valid = jnp.all(jnp.isfinite(start)) & allowed.get(kind, True)
    demand = "be finite" + (f" and {kind}" if kind in allowed else "")
    status = raise_unless_ok(
        jnp.where(is_valid, 0, Status.INVALID_INPUT.value),
        lambda *_: ValueError(f"{name} must {demand} at the start."),
    )
    positive = (start > 0) & ~definite
    if kind == "free":
        # As constants, these spare the optimiser its trial on logarithms.
        with jax.ensure_compile_time_eval():
            positive = jnp.zeros(start.shape, bool)
            definite = jnp.array(False)
    return ConstrainedLeaf(nan_unless_ok(status, start), positive, definite, factor, kind == "auto")


def _all_definite(start: np.ndarray) -> bool:
    """Whether every matrix of a stack is symmetric and positive definite."""
    eps = float(jnp.finfo(start.dtype).eps)
    return all(
        np.abs(M - M.T).max() <= eps**0.5 * np.abs(M).max() and is_definite(M, eps)
        for M in start.reshape(-1, *start.shape[-2:]).astype(float)
    )
