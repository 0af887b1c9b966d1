"""The right sides of S, D and E: the only place that knows them.

All three are one equation in z = (x, 1). The value is ½ zᵀP z with P = [[S, D], [Dᵀ, 2E]],
the Hamiltonian is a quadratic form in w = (x, 1, u), and minimising it over u leaves −dP/dt.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._arrays import symmetric
from ._coefficients import Scalar, evaluate
from ._definite import solve_definite
from ._kernel import stored
from ._problem import Cost, Dynamics
from ._product import apply, inner, product


class Channels(eqx.Module):
    """Jumps whose size is H times the state or the control, weighted by λ (σ + z̄²)."""

    H: Float[Array, "channels m k"]
    weight: Float[Array, " channels"]

    def form(self, S: Float[Array, "m m"]) -> Float[Array, "k k"]:
        """Σ weight HᵀS H."""
        return jnp.sum(self.weight[:, None, None] * product(self.H.mT, product(S, self.H)), axis=0)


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


class Hamiltonian(eqx.Module):
    """The coefficients at one time, laid out so that P enters through a single product."""

    # The rows of the drift's transpose, then of every H1ᵀ and H2ᵀ, with the channels side by side.
    left: Float[Array, "rows z"]
    drift: Float[Array, "z w"]
    state_jumps: Float[Array, "channels*z z"]  # weighted, and one below the other
    control_jumps: Float[Array, "channels*z n"]
    noise: Float[Array, "z z"]
    cost: tuple[Float[Array, " z*z"], Float[Array, " n*z"], Float[Array, "n n"]]

    def __init__(self, motion: Motion, cost: Float[Array, "w w"], idle: int = 0) -> None:
        """P has `idle` more states before the real ones, which neither move nor cost."""
        # Nor does the last entry of z move.
        rows, columns, none = (idle, 1), (idle, 0), (0, 0)
        self.drift, self.noise = jnp.pad(motion.drift, (rows, columns)), jnp.pad(motion.noise, rows)
        state, control, z = motion.state_jumps, motion.control_jumps, len(self.noise)
        H1, H2 = jnp.pad(state.H, (none, rows, rows)), jnp.pad(control.H, (none, rows, none))
        turned = (H.transpose(2, 0, 1).reshape(-1, z) for H in (H1, H2))
        self.left = jnp.concatenate([self.drift.T, *turned])
        self.state_jumps = (state.weight[:, None, None] * H1).reshape(-1, z)
        self.control_jumps = (control.weight[:, None, None] * H2).reshape(-1, H2.shape[-1])
        cost = jnp.pad(cost, columns)
        self.cost = cost[:z, :z].ravel(), cost[z:, :z].ravel(), cost[z:, z:]

    def _blocks(
        self, P: Float[Array, "z z"]
    ) -> tuple[Float[Array, " z*z"], Float[Array, "n z"], Float[Array, "n n"]]:
        """The first block counts by its symmetric part; the others are [B̂, D̂] and R̂."""
        z, w = self.drift.shape
        # Sums of flat arrays vectorise, where those of short rows do not.
        cuts = [z * z, w * z, (w + len(self.state_jumps)) * z]
        parts = jnp.split(stored(product(self.left, P)).ravel(), cuts)
        flow, steering, state, control = map(stored, parts)
        zz, uz, uu = self.cost
        zz += 2 * flow
        if len(state):
            zz += product(state.reshape(z, -1), self.state_jumps).ravel()
        if len(control):
            # Control jumps make R̂ depend on S, so it is factored at every step.
            uu += product(control.reshape(w - z, -1), self.control_jumps)
        return zz, (uz + steering).reshape(-1, z), uu

    def feedback(self, P: Float[Array, "z z"]) -> Float[Array, "n z"]:
        """K with u = −K (x, 1), equation (12); NaN where there is no minimum."""
        _, uz, uu = self._blocks(P)
        return solve_definite(uu, uz)

    def minimum(self, P: Float[Array, "z z"]) -> tuple[Float[Array, "z z"], Float[Array, "n z"]]:
        """−dP/dt, equations (13) to (15), and the K that attains it."""
        zz, uz, uu = self._blocks(P)
        K = solve_definite(uu, uz)
        corner = np.eye(1, P.size, P.size - 1, P.dtype)[0]
        least = stored(zz - product(uz.T, K).ravel() + corner * inner(self.noise, P))
        return symmetric(least.reshape(P.shape)), K


def closed_loop(drift: Float[Array, "rows w"], K: Float[Array, "n z"]) -> Float[Array, "rows z"]:
    """The mean drift under u = −K z, as a matrix that acts on z."""
    z = K.shape[1]
    return drift[:, :z] - product(drift[:, z:], K)
