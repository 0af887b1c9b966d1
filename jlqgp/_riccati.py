"""The right sides of S, D and E: the only place that knows them.

All three are one equation in z = (x, 1). The value is ½ zᵀP z with P = [[S, D], [Dᵀ, 2E]],
the Hamiltonian is a quadratic form in w = (x, 1, u), and minimising it over u leaves −dP/dt.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._arrays import apply, product, solve_definite, symmetric
from ._coefficients import Scalar, evaluate
from ._problem import Cost, Dynamics


class Channels(eqx.Module):
    """Jumps whose size is H times the state or the control, weighted by λ (σ + z̄²)."""

    H: Float[Array, "channels m k"]
    weight: Float[Array, " channels"]

    def form(self, S: Float[Array, "m m"]) -> Float[Array, "k k"]:
        """Σ weight HᵀS H."""
        k = self.H.shape[-1]
        weighted = self.weight[:, None, None] * self.H
        return product(weighted.reshape(-1, k).T, product(S, self.H).reshape(-1, k))


class Motion(eqx.Module):
    """The first two moments of dX at one time."""

    drift: Float[Array, "m w"]  # [Ā, C̄, B̄]
    noise: Float[Array, "m m"]  # G Gᵀ + Σ λ m2 H3 H3ᵀ
    state_jumps: Channels
    control_jumps: Channels


def motion_at(dynamics: Dynamics, m: int, n: int, t: Scalar) -> Motion:
    """A negative rate or variance gives NaN, so that it fails under `jit` as well."""
    drift = {
        "H1": evaluate(dynamics.A, (m, m), t),
        "H3": evaluate(dynamics.C, (m,), t),
        "H2": evaluate(dynamics.B, (m, n), t),
    }
    amplitudes = {kind: [jnp.zeros((0, *term.shape))] for kind, term in drift.items()}
    weights = {kind: [jnp.zeros(0)] for kind in drift}
    for jump in dynamics.jumps:
        H, rate, mean, variance = jump._at(m, n, t)
        rate = jnp.where((rate < 0) | (variance < 0), jnp.nan, rate)
        drift[jump.symbol] += jnp.sum(H.T * (rate * mean), axis=-1).T
        amplitudes[jump.symbol].append(H)
        weights[jump.symbol].append(rate * (variance + mean**2))
    state, additive, control = (
        Channels(jnp.concatenate(amplitudes[kind]), jnp.concatenate(weights[kind]))
        for kind in drift
    )
    noise = product(additive.H.T * additive.weight, additive.H)
    if dynamics.G is not None:
        G = evaluate(dynamics.G, (m, -1), t)
        noise += product(G, G.T)
    return Motion(jnp.column_stack(list(drift.values())), noise, state, control)


def running_cost(cost: Cost, m: int, n: int, t: Scalar) -> Float[Array, "w w"]:
    """The running cost as ½ wᵀ(this) w."""
    weights = _running_weights(cost, m, n, t, None)
    if cost.x_ref is None and cost.u_ref is None:
        return weights
    return _about(weights, _reference(cost, m, n, t, None), m)


def final_cost(cost: Cost, m: int, tf: Scalar) -> Float[Array, "z z"]:
    """P at tf."""
    weights = _final_weights(cost, m, tf, None)
    if cost.x_ref is None:
        return weights
    return _about(weights, jnp.append(evaluate(cost.x_ref, (m,), tf), 0), m)


def running_cost_of(cost: Cost, t: Scalar, x: Float[Array, " m"], u: Float[Array, " n"]) -> Scalar:
    """The cost a unit of time, with the coefficients at the live state."""
    m, n = len(x), len(u)
    w = jnp.concatenate([x, jnp.ones(1), u]) - _reference(cost, m, n, t, x)
    return jnp.sum(w * apply(_running_weights(cost, m, n, t, x), w)) / 2


def final_cost_of(cost: Cost, tf: Scalar, x: Float[Array, " m"]) -> Scalar:
    z = jnp.append(x - evaluate(cost.x_ref, x.shape, tf, x), 1)
    return jnp.sum(z * apply(_final_weights(cost, len(x), tf, x), z)) / 2


def _running_weights(cost: Cost, m: int, n: int, t: Scalar, x: Array | None) -> Float[Array, "w w"]:
    Q2, R2 = symmetric(evaluate(cost.Q2, (m, m), t, x)), symmetric(evaluate(cost.R2, (n, n), t, x))
    Q1, R1 = evaluate(cost.Q1, (m, 1), t, x), evaluate(cost.R1, (n, 1), t, x)
    cross, C0 = evaluate(cost.C2, (m, n), t, x) / 2, evaluate(cost.C0, (1, 1), t, x)
    return jnp.block([[Q2, Q1, cross], [Q1.T, 2 * C0, R1.T], [cross.T, R1, R2]])


def _final_weights(cost: Cost, m: int, tf: Scalar, x: Array | None) -> Float[Array, "z z"]:
    Sf, Df = symmetric(evaluate(cost.Sf, (m, m), tf, x)), evaluate(cost.Df, (m, 1), tf, x)
    return jnp.block([[Sf, Df], [Df.T, 2 * evaluate(cost.Ef, (1, 1), tf, x)]])


def _reference(cost: Cost, m: int, n: int, t: Scalar, x: Array | None) -> Float[Array, " w"]:
    parts = evaluate(cost.x_ref, (m,), t, x), jnp.zeros(1), evaluate(cost.u_ref, (n,), t, x)
    return jnp.concatenate(parts)


def _about(form: Float[Array, "w w"], centre: Float[Array, " w"], one: int) -> Float[Array, "w w"]:
    """The form of w − centre as a form of w, whose entry number `one` is 1."""
    form = form.at[:, one].add(-apply(form, centre))
    return symmetric(form.at[one].add(-apply(form.T, centre)))


def _hamiltonian(
    motion: Motion, cost: Float[Array, "w w"], P: Float[Array, "z z"]
) -> tuple[Float[Array, "z z"], Float[Array, "n z"], Float[Array, "n n"]]:
    """The blocks of the Hamiltonian; the last two are [B̂, D̂] and R̂."""
    z = len(P)
    S = P[:-1, :-1]
    flow = product(P[:, :-1], motion.drift)
    zz = cost[:z, :z] + flow[:, :z] + flow[:, :z].T
    zz += jnp.pad(jnp.sum(motion.noise * S).reshape(1, 1), (z - 1, 0))
    if len(motion.state_jumps.H):
        zz += jnp.pad(motion.state_jumps.form(S), (0, 1))
    uu = cost[z:, z:]
    if len(motion.control_jumps.H):
        # Control jumps make R̂ depend on S, so it is factored at every step.
        uu += motion.control_jumps.form(S)
    return zz, cost[z:, :z] + flow[:, z:].T, uu


def optimal_feedback(
    motion: Motion, cost: Float[Array, "w w"], P: Float[Array, "z z"]
) -> Float[Array, "n z"]:
    """K with u = −K (x, 1), equation (12); NaN where the Hamiltonian has no minimum."""
    _, uz, uu = _hamiltonian(motion, cost, P)
    return solve_definite(uu, uz)


def riccati(
    motion: Motion, cost: Float[Array, "w w"], P: Float[Array, "z z"]
) -> tuple[Float[Array, "z z"], Float[Array, "m z"]]:
    """−dP/dt, equations (13) to (15), and the mean drift under the optimal control."""
    zz, uz, uu = _hamiltonian(motion, cost, P)
    K = solve_definite(uu, uz)
    return symmetric(zz - product(uz.T, K)), closed_loop(motion, K)


def closed_loop(motion: Motion, K: Float[Array, "n z"]) -> Float[Array, "m z"]:
    """The mean drift under u = −K z, as a matrix that acts on z."""
    z = K.shape[1]
    return motion.drift[:, :z] - product(motion.drift[:, z:], K)
