"""The stationary law of a closed loop: the chain's, then the mean, then the covariance."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlqgp._backend.lyapunov import Linear
from jlqgp._backend.matmul import matmul, matvec
from jlqgp._common.arrays import diagonal_of, symmetric
from jlqgp._common.status import Status
from jlqgp._equations.algebraic import Squares
from jlqgp._equations.increments import IncrementMoments
from jlqgp._problem.per_regime import PerRegime

from .linearised import as_root, solve_linearised
from .long_run import find_reach

Generator = Float[Array, "regimes regimes"] | None
# The unknowns up to which the covariance's equation is inverted whole: alone, and with channels or
# regimes, which otherwise need an iteration.
_MOST_INVERTED, _MOST_INVERTED_IF_COUPLED = 36, 512
_MOST_ERROR = 5e-3  # as a part of a variance


class StationaryLaw(NamedTuple):
    """The first two moments of the loop's state y. Each is times its regime's indicator."""

    probabilities: Float[Array, " regimes"]
    means: Float[Array, "regimes y"]
    covariances: Float[Array, "regimes y y"]  # about the overall mean
    status: Int[Array, ""]


def find_stationary_law(
    loops: PerRegime[IncrementMoments], generator: Generator, regime: Int[Array, ""]
) -> StationaryLaw:
    """The law that these closed loops settle to, from a start in this regime."""
    drifts = loops.build(lambda loop: loop.drift).join()
    F, pushes = drifts[..., :-1], drifts[..., -1]
    probabilities = _find_probabilities(generator, regime)
    means = _find_means(F, pushes * probabilities[:, None], generator)
    mean = means.sum(axis=0)
    offsets = means - probabilities[:, None] * mean
    z = jnp.append(mean, 1)
    # E[(y, 1) (y, 1)ᵀ; regime], but for the covariance.
    shift = jnp.pad(offsets, ((0, 0), (0, 1)))[:, :, None] * z
    second = probabilities[:, None, None] * jnp.outer(z, z) + 2 * symmetric(shift)
    source = loops.build(IncrementMoments.covariance, second).join()
    if generator is not None:  # Regimes whose means differ spread the state too.
        source += 2 * symmetric(matvec(drifts, z)[:, :, None] * offsets[:, None, :])
    has_channels = any(loop.channels for loop in loops.groups)

    def spread(C: Squares) -> Squares:
        """The rate at which a covariance changes by itself."""
        slope = 2 * symmetric(matmul(F, symmetric(C)))
        if has_channels:
            padded = jnp.pad(symmetric(C), ((0, 0), (0, 1), (0, 1)))
            slope += loops.build(IncrementMoments.covariance, padded).join()
        if generator is not None:
            slope += matmul(generator.T, symmetric(C).reshape(len(C), -1)).reshape(C.shape)
        return slope

    leaving = 0 if generator is None else diagonal_of(generator)[:, None, None]
    damped = jax.lax.stop_gradient(F + leaving / 2 * np.eye(F.shape[-1], dtype=F.dtype))
    is_coupled = generator is not None or has_channels
    covariances, status = _balance(spread, source, damped, is_coupled)
    return StationaryLaw(probabilities, means, covariances, status)


def _find_probabilities(generator: Generator, regime: Int[Array, ""]) -> Float[Array, " regimes"]:
    if generator is None:
        return jnp.ones(1)
    eye = jnp.eye(len(generator), dtype=bool)
    reach = find_reach(~eye & (generator > 0))
    is_recurrent = jnp.all(~reach | reach.T, axis=1)
    # Entry (i, j) is the chance that the chain ends, from regime i, in the closed class of j.
    is_classmate = (reach & is_recurrent[:, None]).astype(generator.dtype)
    ends = jnp.linalg.solve(jnp.where(is_recurrent[:, None], eye, generator), is_classmate)
    # The flows into each regime balance. That is one equation too many in each class, whose first
    # regime says instead how likely the class is.
    is_first = is_recurrent & (jnp.argmax(reach, axis=1) == jnp.arange(len(eye)))
    equations = jnp.where(is_first, ends, generator).T
    return jnp.linalg.solve(equations, jnp.where(is_first, ends[regime], 0))


def _find_means(
    F: Squares, pushes: Float[Array, "regimes y"], generator: Generator
) -> Float[Array, "regimes y"]:
    count, size, _ = F.shape
    matrix = F[0]
    if generator is not None:
        own = jnp.eye(count)[:, None, :, None] * F[:, :, None, :]
        matrix = own.reshape(count * size, -1) + jnp.kron(generator.T, jnp.eye(size))
    return -jnp.linalg.solve(matrix, pushes.ravel()).reshape(count, size)


def _balance(
    spread: Linear, source: Squares, F: Squares, is_coupled: bool
) -> tuple[Squares, Int[Array, ""]]:
    """The C with `spread(C) + source = 0`, and whether the loop is stable in mean square."""
    count, size, _ = F.shape
    eye = jnp.broadcast_to(jnp.eye(size, dtype=F.dtype), F.shape)
    most = _MOST_INVERTED_IF_COUPLED if is_coupled else _MOST_INVERTED
    if count * size * (size + 1) // 2 <= most:
        solve, inverse = _invert(spread, F)
        covariances = solve(-source)
        first = inverse(-eye)
        second = inverse(-eye * first)
    else:

        def iterate(b: Squares, units: Float[Array, " y"]) -> Squares:
            fixed = jax.lax.stop_gradient
            return fixed(solve_linearised(is_coupled, F.mT, units, _hold(spread, F), fixed(b)))

        first = iterate(-eye, jnp.ones(size, F.dtype))
        units = jnp.sqrt(jnp.abs(diagonal_of(first)).max(axis=0))
        second, root = jax.lax.map(lambda b: iterate(b, units), jnp.stack([-eye * first, -source]))
        covariances = as_root(lambda C: spread(C) + source, root, is_coupled, F.mT, units)
    # The loop is stable if, and only if, a definite noise leaves a definite covariance. The second
    # noise is in the loop's own units, so its balance tells how much rounding is magnified.
    is_stable = jnp.all(diagonal_of(first) > 0) & jnp.all(jnp.isfinite(jnp.linalg.cholesky(second)))
    terms = jnp.sum(jnp.abs(F * second), axis=-1) / diagonal_of(first)
    is_precise = jnp.finfo(F.dtype).eps * terms.max() < _MOST_ERROR
    status = jnp.where(is_precise, Status.OK.value, Status.IMPRECISE.value)
    return covariances, jnp.where(is_stable, status, Status.UNSTABLE.value)


def _hold(function: Linear, like: Squares) -> Linear:
    """The function, with no derivative in what it closes over."""
    converted, closure = jax.closure_convert(function, like)
    return lambda X: converted(X, *jax.lax.stop_gradient(closure))


def _invert(operator: Linear, like: Squares) -> tuple[Linear, Linear]:
    """Two inverses of an operator on symmetric matrices. Only the first has derivatives."""
    count, size, _ = like.shape
    rows, columns = np.triu_indices(size)
    places = np.zeros((size, size), int)
    places[rows, columns] = places[columns, rows] = range(len(rows))

    def pack(X: Squares) -> Float[Array, " unknowns"]:
        return X.reshape(count, -1)[:, rows * size + columns].ravel()

    def unpack(v: Float[Array, " unknowns"]) -> Squares:
        return v.reshape(count, -1)[:, places]

    def apply(v: Float[Array, " unknowns"]) -> Float[Array, " unknowns"]:
        return pack(operator(unpack(v)))

    basis = jnp.eye(count * len(rows), dtype=like.dtype)
    inverse = jnp.linalg.inv(jax.lax.stop_gradient(jax.vmap(apply, 0, 1)(basis)))

    def refine_with(M: Array) -> Callable[[Linear, Array], Array]:
        def solve(multiply: Linear, b: Array) -> Array:
            x = matvec(M, b)
            return x + matvec(M, b - multiply(x))

        return solve

    def solve(B: Squares) -> Squares:
        solvers = refine_with(inverse), refine_with(inverse.T)
        return unpack(jax.lax.custom_linear_solve(apply, pack(B), *solvers))

    return solve, lambda B: unpack(matvec(inverse, pack(B)))


def build_blocks(law: StationaryLaw) -> Float[Array, "regimes y+2 y+2"]:
    """The law in the form of `MomentEquation`."""
    column = jnp.concatenate([law.means, law.probabilities[:, None]], axis=1)[..., None]
    left = jnp.concatenate([law.covariances, law.means[:, None, :]], axis=1)
    return jnp.pad(jnp.concatenate([left, column], axis=2), ((0, 0), (0, 1), (0, 1)))
