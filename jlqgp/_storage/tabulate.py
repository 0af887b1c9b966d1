"""A function of time as piecewise polynomials, since a file holds no code."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._common.arrays import Scalar, float_dtype
from jlqgp._ode.dense import NODES, fraction_of, lagrange
from jlqgp._problem.coefficients import Varying

Edges = Float[np.ndarray, " pieces+1"]
_BETWEEN = (NODES[1:] + NODES[:-1])[::2] / 2  # where a piece is checked
_MOST_PIECES, _AT_ONCE = 20_000, 16


def tabulated(
    function: Varying, edges: Edges, name: str
) -> tuple[Edges, Float[np.ndarray, "pieces nodes ..."]]:
    """The edges of pieces, and the function at each one's `NODES`.

    The given pieces are halved until their polynomials match the function almost to rounding.
    """
    eps = float(np.finfo(float_dtype()).eps)
    tolerance, resolution = max(1e-11, 30 * eps), 2 * eps * np.abs(edges).max()
    weights = np.asarray(jax.vmap(lagrange)(jnp.asarray(_BETWEEN, float_dtype())), float)
    pending, done, size = np.column_stack([edges[:-1], edges[1:]]), [], 0
    while len(pending):
        if len(done) + len(pending) > _MOST_PIECES:
            raise ValueError(
                f"{name} is a function that changes too fast to be saved. State it by "
                "jlqgp.interpolated or jlqgp.piecewise."
            )
        start, end = pending.T[..., None]
        # The function may jump at an edge, so it is read just inside.
        ts = np.clip(
            start + (end - start) * np.append(NODES, _BETWEEN), start + resolution, end - resolution
        )
        samples, checks = np.split(_values(function, ts), [len(NODES)], axis=1)
        size = np.maximum(size, np.abs(samples).max(axis=(0, 1)))
        error = np.abs(np.einsum("cn,pn...->pc...", weights, samples) - checks)
        # Rounding a time moves the value too, by the function's slope.
        noise = np.einsum(
            "p,p...->p...", 20 * resolution / (end - start)[:, 0], np.ptp(samples, axis=1)
        )
        is_rough = (
            (error.max(axis=1) > tolerance * size + noise).reshape(len(pending), -1).any(axis=1)
        )
        done += zip(start[~is_rough, 0], samples[~is_rough], strict=True)
        start, end = pending[is_rough].T
        middle = ((start + end) / 2).astype(float_dtype())
        pending = np.column_stack([np.append(start, middle), np.append(middle, end)])
    done.sort(key=lambda piece: piece[0])
    return np.array([*(piece[0] for piece in done), edges[-1]]), np.array(
        [piece[1] for piece in done]
    )


def _values(function: Varying, ts: Float[np.ndarray, "pieces times"]) -> np.ndarray:
    """The function at all the times, in blocks of one shape so that it compiles once."""
    blocks = np.resize(ts, (-(-len(ts) // _AT_ONCE), _AT_ONCE, ts.shape[1])).astype(float_dtype())
    return np.concatenate([_on_block(function, jnp.asarray(block)) for block in blocks])[: len(ts)]


@eqx.filter_jit
def _on_block(function: Varying, ts: Float[Array, "pieces times"]) -> Array:
    return jax.vmap(jax.vmap(function))(ts)


def from_pieces(
    edges: Float[Array, " pieces+1"], samples: Float[Array, "pieces nodes ..."], t: Scalar
) -> Array:
    """The tabulated function at t. Beyond the ends it is constant."""
    t, i = (
        jnp.clip(t, edges[0], edges[-1]),
        jnp.clip(jnp.searchsorted(edges, t, side="right") - 1, 0, len(samples) - 1),
    )
    weights = lagrange(fraction_of(t, edges[i], edges[i + 1]))
    return jnp.tensordot(weights, samples[i], 1, precision="highest")
