"""Weights as functions of unconstrained parameters, for the tuner."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jlqgp._backend.matmul import matmul
from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import symmetric
from jlqgp._common.tracing import concrete_or_none
from jlqgp._problem.checks import check_values, is_definite
from jlqgp._problem.coefficients import Varying
from jlqgp._problem.cost import Cost

_KINDS = ("auto", "positive", "definite", "free", "fixed")


class ConstrainedLeaf(eqx.Module):
    """One leaf of the weights, as a function of an unconstrained parameter of the same shape.

    A parameter of zero gives `start`. A positive entry is multiplied by the exponential of its
    parameter, and a free one has it added. A definite matrix has its Cholesky factor multiplied by
    a triangular matrix with a positive diagonal.

    The kind of constraint is held in arrays, so that a new start never recompiles.
    """

    start: Array
    positive: Bool[Array, "..."]
    definite: Bool[Array, ""]
    factor: Float[Array, "... k k"] | None  # Cholesky factor of a square start

    @in_plain_mode
    def __call__(self, parameter: Array) -> Array:
        grown = self.start * jnp.exp(jnp.where(self.positive, parameter, 0))
        entrywise = jnp.where(self.positive, grown, self.start + parameter)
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
    return [
        None
        if kind == "auto" and _is_time_or_reference(weights, path)
        else _constrained_leaf(leaf, kind, "weights" + jax.tree_util.keystr(path))
        for (path, leaf), kind in zip(leaves, jax.tree.leaves(kinds), strict=True)
    ]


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
    if kind == "fixed" or not eqx.is_inexact_array_like(leaf) or jnp.iscomplexobj(leaf):
        return None
    if (start := concrete_or_none(jnp.asarray(leaf))) is None:
        raise ValueError("tune compiles its own loop: call it outside jax.jit and jax.vmap.")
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
    return ConstrainedLeaf(jnp.asarray(start), jnp.asarray(positive), jnp.asarray(definite), factor)


def _all_definite(start: np.ndarray) -> bool:
    """Whether every matrix of a stack is symmetric and positive definite."""
    eps = float(jnp.finfo(start.dtype).eps)
    return all(
        np.abs(M - M.T).max() <= eps**0.5 * np.abs(M).max() and is_definite(M, eps)
        for M in start.reshape(-1, *start.shape[-2:]).astype(float)
    )
