"""The LQGP problem that is most like the true one over a cloud of paths.

This is statistical linearisation: slopes and curvatures are fitted over the cloud, and not taken at
its mean. So a kink or a step has a curvature too. It reads the drift and the cost as wholes, and
cannot tell how they were split among the coefficients.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar, as_array
from jlqgp._equations.sizes import positive_or_least
from jlqgp._problem.channels import Amplitudes
from jlqgp._problem.horizon import clamp_inside
from jlqgp._problem.per_regime import PerRegime
from jlqgp._problem.problem import Problem
from jlqgp._problem.regimes import regimes_of
from jlqgp._simulation.columns import States, read
from jlqgp._simulation.events import Events
from jlqgp._simulation.process import Process
from jlqgp._simulation.rates import add_up

from .spread import Spread
from .trials import Cloud, Task

_POINTS = 120  # of the cloud, at each knot
_LEAST_R2 = 1e-4  # as a part of R̂
Table = Float[np.ndarray, "knots ..."]


class Samples(NamedTuple):
    """One regime at the points of one knot, which are on the last axis."""

    drift: Float[Array, "m points"]  # with the mean effect of the jumps
    B: Float[Array, "m n"]
    by_state: Float[Array, "m points"]  # the slope of the cost
    by_control: Float[Array, "n points"]
    R2: Float[Array, "n n #points"]
    switches: Float[Array, "regimes points"]  # the rate into each regime
    event_rate: Float[Array, " points"]  # of all jumps and switches together
    discount: Float[Array, " #points"] | None
    # The amplitudes of each multiplicative channel, times the square root of its weight.
    jumps: list[Amplitudes[Array]]
    noises: list[Amplitudes[Array]]


class LocalRegime(NamedTuple):
    """One regime's coefficients at the knots. The cost is about the mean state x and control u."""

    x: Table
    u: Table
    A: Table
    B: Table
    C: Table
    Q2: Table
    cross: Table  # ½ C2ᵀ
    R2: Table
    Q1: Table
    R1: Table
    Sf: Float[np.ndarray, "m m"]
    Df: Float[np.ndarray, " m"]
    switches: Table
    event_rate: Table
    R_hat: Table  # R2, and a rough guess at what noise on the control adds to it
    discount: Table | None
    jumps: list[Amplitudes[Table]]
    noises: list[Amplitudes[Table]]


def blurred(cloud: Cloud, spread: Spread) -> Float[np.ndarray, "knots m points"]:
    """Points of the cloud, moved a little so that they span every direction."""
    x = np.moveaxis(cloud.x[: _POINTS // 2], 0, -1)
    shifts = spread.blur[:, None] * np.random.default_rng(0).normal(size=x.shape[1:])
    return np.concatenate([x + shifts, x - shifts], axis=-1)


def local_model(task: Task, cloud: Cloud, spread: Spread) -> list[LocalRegime]:
    """Each regime's model. Its cost is made convex, so that it always has a solution."""
    points, count = blurred(cloud, spread), len(regimes_of(task.problem))
    # A regime that no path is in at a knot gets the mean control of all.
    is_in = (cloud.regime[..., None] == np.arange(count)) + 1e-9
    controls = np.einsum("pkr,pkn->rkn", is_in, cloud.u) / is_in.sum(axis=0).T[..., None]
    given = [as_array(x, "the paths") for x in (points, controls, spread.deviations / 4)]
    found, knots = jax.tree.map(
        lambda x: np.asarray(x, float), (_sampled(task, *given), task.knots)
    )
    return [
        _fitted(samples, final, points, u, spread, knots[-1] - knots)
        for (samples, final), u in zip(found, controls, strict=True)
    ]


@eqx.filter_jit
@in_plain_mode
def _sampled(
    task: Task,
    points: Float[Array, "knots m points"],
    controls: Float[Array, "regimes knots n"],
    widths: Float[Array, " m"],
) -> PerRegime[tuple[Samples, States]]:
    """For each regime, its samples at every knot, and the slope of its final cost."""
    (_, m, count), problem = points.shape, task.problem
    times, events = (
        clamp_inside(task.knots, problem.t0, problem.tf),
        Events(Process(problem, m, task.n)),
    )

    def of_regime(member: Problem, i: Int[Array, ""], controls: Array) -> tuple[Samples, States]:
        process = Process(member, m, task.n, widths)

        def at(t: Scalar, x: States, u: Float[Array, " n"]) -> Samples:
            jumps = Events(process).channels(t, x, None)
            channels = [live.take(k) for live in jumps for k in range(len(live.rate))]
            wide = jnp.tile(u[:, None], count)
            regime = jnp.full(count, i)
            switches = [block.rows for block in events.switch_rates(t, x, regime)]

            def drift(u: Array) -> States:
                jumps = (c.rate * c.mean * c.size(x, u) for c in channels)
                return sum(jumps, process.drift(t, x, u, None))

            by_state, by_control = jax.grad(
                lambda x, u: process.running_cost(t, x, u, None).sum(), (0, 1)
            )(x, wide)
            jumps = [
                jax.tree.map(jnp.sqrt(c.rate * (c.variance + c.mean**2)).__mul__, c.H)
                for c in channels
            ]
            noises = [
                noise._amplitudes.each(lambda c, shape: read(c, shape, t, x), m, task.n)
                for noise in member.dynamics.noises
            ]
            return Samples(
                drift(wide),
                jax.jacfwd(lambda u: jnp.nanmean(drift(jnp.tile(u[:, None], count)), axis=1))(u),
                by_state,
                by_control,
                read(member.cost.R2, (task.n, task.n), t, x),
                jnp.concatenate([jnp.zeros((0, count)), *switches]),
                jnp.zeros(count) + add_up(events.rates(t, x, regime)),
                process.discount_rate(t, x, None) if process.has_discount else None,
                *([H for H in group if H.is_multiplicative] for group in (jumps, noises)),
            )

        final = jax.grad(lambda x: process.final_cost(times[-1], x, None).sum())(points[-1])
        rows = jax.lax.map(lambda row: at(*row), (times, points, controls))
        return rows, final

    return regimes_of(problem).build(of_regime, jnp.arange(len(controls)), controls)


def fitted_line(
    y: Float[np.ndarray, "*knots k points"], x: Float[np.ndarray, "*knots m points"], spread: Spread
) -> tuple[Float[np.ndarray, "*knots k m"], Float[np.ndarray, "*knots k"]]:
    """The slope of y against x, and its value at the points' mean. It skips what is not finite."""
    x = (x - x.mean(axis=-1, keepdims=True)) / spread.sizes[:, None]
    is_known = np.all(np.isfinite(y), axis=-2, keepdims=True)
    z = np.concatenate([x, np.ones_like(x[..., :1, :])], axis=-2) * is_known
    products = z @ z.swapaxes(-1, -2) + 1e-9 * np.eye(z.shape[-2])
    line = np.linalg.solve(products, z @ np.where(is_known, y, 0).swapaxes(-1, -2)).swapaxes(-1, -2)
    return line[..., :-1] / spread.sizes, line[..., -1]


def _fitted(
    samples: PyTree,  # `Samples` at every knot, as NumPy arrays
    final_slope: np.ndarray,
    points: np.ndarray,
    u: Table,
    spread: Spread,
    time_left: Table,
) -> LocalRegime:
    x, R2 = points.mean(axis=-1), _symmetric(_mean(samples.R2))
    A, drift = fitted_line(samples.drift, points, spread)
    Q2, Q1 = fitted_line(samples.by_state, points, spread)
    cross, R1 = fitted_line(samples.by_control, points, spread)
    Sf, Df = fitted_line(final_slope, points[-1], spread)
    jumps, noises = jax.tree.map(_mean, (samples.jumps, samples.noises))
    R_hat, on_control = R2, [H.control for H in (*jumps, *noises) if H.control is not None]
    if on_control:
        S = _convex(Sf, spread.sizes) + time_left[:, None, None] * _convex(Q2, spread.sizes)
        R2, R_hat = _definite(R2, np.sum([H.mT @ S @ H for H in on_control], axis=0))
    # The cost is convex in state and control together if what is left of Q2 beyond this is.
    least = cross.swapaxes(-1, -2) @ np.linalg.solve(R2, cross)
    return LocalRegime(
        x,
        u,
        A,
        samples.B,
        drift - np.einsum("kij,kj->ki", A, x) - np.einsum("kij,kj->ki", samples.B, u),
        least + _convex(Q2 - least, spread.sizes),
        cross,
        R2,
        Q1,
        R1,
        _convex(Sf, spread.sizes),
        Df,
        _mean(samples.switches),
        _mean(samples.event_rate),
        R_hat,
        jax.tree.map(_mean, samples.discount),
        jumps,
        noises,
    )


def _mean(values: np.ndarray) -> np.ndarray:
    """The mean over the points that are inside the function's domain."""
    is_known = np.isfinite(values)
    return np.where(is_known, values, 0).sum(axis=-1) / np.maximum(is_known.sum(axis=-1), 1)


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.mT) / 2


def _definite(R2: Table, by_noise: Table) -> tuple[Table, Table]:
    """A definite weight near R2, which noise on the control allows not to be so, and R̂ with it."""
    diagonal = np.abs(np.einsum("kii->ki", R2)) + np.einsum("kii->ki", by_noise)
    sizes = np.asarray(positive_or_least(diagonal.mean(axis=0)), float) ** -0.5
    definite = _convex(R2, sizes) + np.diag(_LEAST_R2 / sizes**2)
    return definite, definite + by_noise


def _convex(curvature: np.ndarray, sizes: Float[np.ndarray, " k"]) -> np.ndarray:
    """The matrix with its negative eigenvalues reflected, for variables of these sizes."""
    units = np.outer(sizes, sizes)
    values, vectors = np.linalg.eigh(_symmetric(curvature) * units)
    return (vectors * np.abs(values)[..., None, :]) @ vectors.swapaxes(-1, -2) / units
