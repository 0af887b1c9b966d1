"""Modes that do not matter: the greatest invariant subspace N that the cost does not see.

The limit of the finite horizon has S N = 0, whatever the state does within N. So it is also the
stabilising root of a problem in which N just decays, and that one the usual solver can find.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jlqgp._backend.cholesky import solve_definite
from jlqgp._backend.loops import any_member
from jlqgp._backend.lyapunov import lyapunov
from jlqgp._backend.matmul import matmul, matvec
from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar
from jlqgp._equations.algebraic import AlgebraicEquation, Weights
from jlqgp._equations.filter import Square, Whitened
from jlqgp._equations.increments import IncrementMoments

from .linearised import Vector, in_units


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
    equation: AlgebraicEquation, definite: Weights, units: Vector, is_filtered: bool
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
        costs = matmul(each(equation.costs), each(T)).reshape(-1, m)
        drifts = matmul(each(equation.drifts), each(T))
        channels = [
            matmul(each(group.H), each(own[group.columns]))
            for increment, own in zip(equation.increments, T, strict=True)
            for group in increment.channels
        ]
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
    return Conditions(stacked / units, in_units(jnp.concatenate(links), units))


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


def _orthonormalise(vector: Vector, basis: Square) -> Vector:
    for _ in range(2):  # Once leaves an error as large as the cancellation.
        vector -= matvec(basis.T, matvec(basis, vector))
    return vector / jnp.linalg.norm(vector)


def decays(drift: Square, projector: Square, rate: Scalar, help: Scalar | float = 0.0) -> Array:
    """Whether every mode of N decays, once they are all damped by this share of the rate."""
    eye = jnp.eye(len(drift))
    within = matmul(projector, matmul(drift, projector)) / rate - (eye - projector) - help * eye
    return jnp.all(jnp.isfinite(lyapunov(-within, jnp.ones(()))(eye)))


@jax.custom_jvp
def follow_modes(conditions: Conditions, modes: FreeModes, is_used: Bool[Array, ""]) -> Square:
    """The projector on N, or 0, with the derivative that follows N as the conditions turn it."""
    return jnp.where(is_used, modes.projector, 0)


@follow_modes.defjvp
def _(primals: PyTree, tangents: PyTree) -> tuple[Square, Square]:
    conditions, modes, is_used = primals
    count, m, _ = conditions.links.shape

    @jax.checkpoint  # or every problem would keep room for m bases
    def rebuild(conditions: Conditions) -> Square:
        def extend(basis: Square, k: Array) -> tuple[Square, None]:
            pivot = modes.pivots[k]
            earlier, link = jnp.divmod(jnp.maximum(pivot - len(conditions.rows), 0), count)
            product = matvec(conditions.links[link].T, basis[earlier])
            vector = jnp.where(pivot < len(conditions.rows), conditions.rows[pivot], product)
            is_due = is_used & (k < modes.rank)
            vector = _orthonormalise(jnp.where(is_due, vector, 1), jnp.where(is_due, basis, 0))
            return basis.at[k].set(jnp.where(is_due, vector, 0)), None

        basis = jax.lax.scan(extend, jnp.zeros_like(modes.projector), jnp.arange(m))[0]
        return -matmul(basis.T, basis)

    @in_plain_mode  # JAX traces this rule later, in the caller's modes
    def rebuild_if_used(conditions: Conditions) -> Square:
        return jax.lax.cond(any_member(is_used), rebuild, lambda c: 0 * c.links[0], conditions)

    return follow_modes(*primals), jax.jvp(rebuild_if_used, (conditions,), (tangents[0],))[1]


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

    return dataclasses.replace(equation, increments=tuple(map(damp, equation.increments)))
