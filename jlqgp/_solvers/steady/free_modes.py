"""Modes that do not matter: the greatest invariant subspace N that the cost does not see.

The limit of the finite horizon has S N = 0, whatever the state does within N. So it is also the
stabilising root of a problem in which N just decays, and that one the usual solver can find.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jlqgp._backend.cholesky import solve_definite
from jlqgp._backend.directions import Leaks, Probes
from jlqgp._backend.loops import any_member
from jlqgp._backend.lyapunov import lyapunov
from jlqgp._backend.matmul import library_matmul, matmul, matvec
from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar
from jlqgp._equations.algebraic import AlgebraicEquation, Weights
from jlqgp._equations.filter import Square, Whitened
from jlqgp._equations.increments import IncrementMoments
from jlqgp._equations.sizes import positive_or_least

from .linearised import Vector, in_units

# Code that serves derivatives alone multiplies by the library. The reverse of jlqgp's own product
# has many reductions, each of which costs every call of the program three allocations.
Product = Callable[[Array, Array], Array]
_PROBES = 4  # sums by which a direction is judged, so that chance cannot hide or feign a leak


class Conditions(NamedTuple):
    """N is the greatest subspace that the rows annihilate, and that each link maps into itself."""

    rows: Float[Array, "rows m"]
    links: Float[Array, "links m m"]  # the first is the drift of the first regime


class FreeModes(NamedTuple):
    """N, in balanced units. The pivots tell how it was found, so that it can be differentiated."""

    projector: Square
    pivots: Int[Array, " m"]  # the row or product that gave each vector of the complement's basis
    rank: Int[Array, ""]  # of that basis

    @staticmethod
    def none(units: Vector) -> "FreeModes":
        """The N that is nothing."""
        m = len(units)
        return FreeModes(jnp.zeros((m, m), units.dtype), jnp.zeros(m, jnp.int32), jnp.int32(m))

    @property
    def exists(self) -> Bool[Array, ""]:
        """Whether N is neither nothing nor everything. A cost that sees no state is a mistake."""
        return (self.rank > 0) & (self.rank < len(self.projector))


def costs_every_state(equation: AlgebraicEquation) -> Bool[Array, ""]:
    """Whether the first regime's cost of (x, u) is definite, by a margin that rounding cannot give.

    No mode is then free, and one factorisation spares the search for them.
    """
    cost = equation.costs[0]
    is_one = np.arange(len(cost)) == equation.drifts.shape[1]
    form = jnp.where(is_one | is_one[:, None], np.diag(is_one), cost)
    margin = jnp.finfo(cost.dtype).eps ** 0.5
    factor = jax.lax.linalg.cholesky(jnp.where(np.eye(len(cost)), 1 - margin, 1) * form)
    return jnp.isfinite(factor[-1, -1])


def state_uncosted(
    equation: AlgebraicEquation,
    definite: Weights,
    units: Vector,
    is_filtered: bool,
    multiply: Product = matmul,
) -> tuple[Conditions, Conditions]:
    """The conditions on modes that cost nothing, and the sizes of the terms that make them up.

    A cross weight makes some control free of cost, as the one that follows a target. `definite`
    holds the weights with a definite R2. A filter's error must not grow with a mode, so with one
    no channel may act on it at all.
    """
    m = len(units)
    gain = jax.vmap(solve_definite)(definite[:, m + 1 :, m + 1 :], definite[:, m + 1 :, :m])
    T = jnp.eye(equation.costs.shape[-1], m) - jnp.pad(gain, ((0, 0), (m + 1, 0), (0, 0)))

    def close(each: PyTree) -> Conditions:
        costs = multiply(each(equation.costs), each(T)).reshape(-1, m)
        drifts = multiply(each(equation.drifts), each(T))

        def close_channels(increment: IncrementMoments, own: Array) -> list[Array]:
            return [multiply(each(g.H), each(own[g.columns])) for g in increment.channels]

        channels = jax.tree.leaves(equation.increments.build(close_channels, T))
        if is_filtered:
            return _collect([costs, *channels], [drifts], units)
        return _collect([costs], [drifts, *channels], units)

    return close(lambda x: x), close(jnp.abs)


def state_unseen(equation: AlgebraicEquation, W: Whitened, units: Vector) -> Conditions:
    """The conditions on modes that neither the cost nor the sensor sees, nor any channel feels."""
    m = len(units)
    channels = [group.H[..., :m] for group in equation.increments[0].channels if group.start == 0]
    return _collect([equation.costs[..., :m], W, *channels], [equation.drifts[..., :m]], units)


def _collect(rows: list[Array], links: list[Array], units: Vector) -> Conditions:
    stacked = jnp.concatenate([x.reshape(-1, len(units)) for x in rows])
    squares = jnp.concatenate([x.reshape(-1, len(units), len(units)) for x in links])
    return Conditions(stacked / units, in_units(squares, units))


def find_free_modes(conditions: Conditions, sizes: Conditions) -> FreeModes:
    """N as the complement of a Krylov space, by Gram–Schmidt with pivoting.

    Each candidate is measured in its own tolerance, so that it counts if its norm is above 1.
    """
    rows, links = conditions
    count, m, _ = links.shape
    eps = jnp.finfo(rows.dtype).eps
    rounding = 4 * m * eps

    def scale(candidates: Array, tolerances: Array) -> Array:
        return candidates / jnp.where(tolerances > 0, tolerances, 1)[:, None]

    def is_unfinished(carry: PyTree) -> Bool[Array, ""]:
        pool, _, _, rank = carry
        return (rank < m) & (jnp.max(jnp.sum(pool**2, axis=1)) > 1)

    def extend(carry: PyTree) -> PyTree:
        pool, basis, pivots, rank = carry
        pivot = jnp.argmax(jnp.sum(pool**2, axis=1)).astype(pivots.dtype)
        vector = _orthonormalise(pool[pivot], basis)
        basis = basis.at[rank].set(vector)
        products = matvec(links.mT, vector)
        products -= matmul(matmul(products, basis.T), basis)
        # A link that is ignored moves S in proportion, and a weight by its square root. So links
        # can be given the wider tolerance that the errors of the basis call for.
        terms = matvec(sizes.links.mT, eps ** (2 / 3) * jnp.abs(vector) + rounding)
        pool -= matvec(pool, vector)[:, None] * vector
        products = scale(products, terms.max(axis=1))
        pool = jax.lax.dynamic_update_slice_in_dim(pool, products, len(rows) + count * rank, 0)
        return pool, basis, pivots.at[rank].set(pivot), rank + 1

    pool = jnp.pad(scale(rows, rounding * sizes.rows.max(axis=1)), ((0, count * m), (0, 0)))
    start = pool, jnp.zeros_like(links[0]), jnp.zeros(m, jnp.int32), jnp.int32(0)
    _, basis, pivots, rank = jax.lax.while_loop(is_unfinished, extend, start)
    projector = jnp.eye(m) - matmul(basis.T, basis)
    # A state that has no part in N must get none from rounding.
    return FreeModes(jnp.where(jnp.abs(projector) > rounding, projector, 0), pivots, rank)


def _orthonormalise(vector: Vector, basis: Square, multiply: Product = matvec) -> Vector:
    for _ in range(2):  # Once leaves an error as large as the cancellation.
        vector -= multiply(basis.T, multiply(basis, vector))
    return vector / jnp.linalg.norm(vector)


def decays(drift: Square, projector: Square, rate: Scalar, help: Scalar | float = 0.0) -> Array:
    """Whether every mode of N decays, once they are all damped by this share of the rate."""
    eye = jnp.eye(len(drift))
    within = matmul(projector, matmul(drift, projector)) / rate - (eye - projector) - help * eye
    return jnp.all(jnp.isfinite(lyapunov(-within, jnp.ones(()))(eye)))


def follow_modes(
    conditions: Conditions, sizes: Conditions, modes: FreeModes, is_used: Bool[Array, ""]
) -> tuple[Square, Leaks]:
    """The projector on N, or 0, with the derivative that follows N as the conditions turn it.

    That derivative is right only while N stays free. The leaks tell where it does not.
    """
    projector, probes = _follow(conditions, sizes, modes, is_used)
    return projector, Leaks(probes, is_used)


def blank_leaks() -> Leaks:
    """Leaks of the shapes that `follow_modes` gives, which refuse nothing."""
    return Leaks(jnp.zeros((2, _PROBES)), jnp.array(False))


@jax.custom_jvp
def _follow(
    conditions: Conditions, sizes: Conditions, modes: FreeModes, is_used: Bool[Array, ""]
) -> tuple[Square, Probes]:
    # Under `vmap`, JAX needs the probes to have the batch's axis, as their derivatives do.
    return jnp.where(is_used, modes.projector, 0), jnp.where(is_used, blank_leaks().probes, 0)


@_follow.defjvp
def _(primals: PyTree, tangents: PyTree) -> PyTree:
    conditions, _, modes, is_used = primals
    count, m, _ = conditions.links.shape
    values = _follow(*primals)

    @jax.checkpoint  # or every problem would keep room for m bases
    def rebuild(conditions: Conditions, sizes: Conditions) -> tuple[Square, Probes]:
        def extend(basis: Square, k: Array) -> tuple[Square, None]:
            pivot = modes.pivots[k]
            earlier, link = jnp.divmod(jnp.maximum(pivot - len(conditions.rows), 0), count)
            product = library_matmul(conditions.links[link].T, basis[earlier])
            vector = jnp.where(pivot < len(conditions.rows), conditions.rows[pivot], product)
            is_due = is_used & (k < modes.rank)
            earlier = jnp.where(is_due, basis, 0)
            vector = _orthonormalise(jnp.where(is_due, vector, 1), earlier, library_matmul)
            return basis.at[k].set(jnp.where(is_due, vector, 0)), None

        basis = jax.lax.scan(extend, jnp.zeros_like(modes.projector), jnp.arange(m))[0]
        projector = jnp.eye(m) - library_matmul(basis.T, basis)
        return projector, jnp.where(is_used, _probe(conditions, sizes, projector), 0)

    @in_plain_mode  # JAX traces this rule later, in the caller's modes
    def rebuild_if_used(*both: Conditions) -> tuple[Square, Probes]:
        zeros = jax.tree.map(jnp.zeros_like, values)
        return jax.lax.cond(any_member(is_used), rebuild, lambda *_: zeros, *both)

    return values, jax.jvp(rebuild_if_used, primals[:2], tangents[:2])[1]


def _probe(conditions: Conditions, sizes: Conditions, projector: Square) -> Probes:
    """Irregular sums of what N fails the conditions by, and of the sizes of their terms."""
    m = len(projector)
    escaping = conditions.links - library_matmul(projector, conditions.links)
    failures = jnp.concatenate([conditions.rows, escaping.reshape(-1, m)])
    terms = jnp.concatenate([sizes.rows, sizes.links.reshape(-1, m)])
    # Each row is measured by its own terms, and each link by those of its whole matrix.
    rows, links = jax.lax.stop_gradient(sizes)
    rates = jnp.repeat(positive_or_least(links.max(axis=(1, 2))), m)
    scales = jnp.concatenate([positive_or_least(rows.max(axis=1)), rates])
    # Fixed weights, none of them small, keep any pattern of changes from cancelling in all sums.
    random = np.random.default_rng(0)
    shape = len(terms) + m, _PROBES
    weights = (random.uniform(0.5, 1.5, shape) * random.choice([-1, 1], shape)).astype(terms.dtype)
    right = jnp.asarray(weights[:m])
    products = (
        library_matmul(failures, library_matmul(projector, right)),
        library_matmul(terms, right),
    )
    return jnp.sum(jnp.stack(products) * (weights[m:] / scales[:, None]), axis=1)


def damp_modes(
    equation: AlgebraicEquation, projector: Square, units: Vector, rate: Scalar
) -> AlgebraicEquation:
    """The equation in which nothing moves the state along N, and N decays at this rate."""
    free = in_units(projector, 1 / units)
    rest = jnp.eye(len(free)) - free

    def damp(increment: IncrementMoments) -> IncrementMoments:
        drift = matmul(rest, increment.drift).at[:, : len(free)].add(-rate * free)
        noise = matmul(rest, matmul(increment.noise, rest.T))
        channels = (dataclasses.replace(g, H=matmul(rest, g.H)) for g in increment.channels)
        return dataclasses.replace(increment, drift=drift, noise=noise, channels=tuple(channels))

    return dataclasses.replace(equation, increments=equation.increments.build(damp))
