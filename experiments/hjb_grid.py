"""The Hamilton–Jacobi–Bellman equation on a grid, for one or two states: the true optimum.

It shares no code with jlqgp's solvers, and only reads the coefficients of a problem. Slopes are
upwind and of third order, time steps are Runge–Kutta's of third order, and the mean over a jump's
Gaussian mark is a quadrature of cubic interpolants. Control jumps and correlated noise are left
out.

The value function also measures any policy. Its cost exceeds the optimum by the expected integral,
along its own paths, of how far its control is from minimising the Hamiltonian. That integrand is
never negative and is small for a good policy, so a few thousand paths give the gap to a few percent
of itself.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jlqgp

KEPT = 200  # the times at which the value function is kept
Axis = tuple[float, float, int]  # its ends, and its number of nodes


class Local(NamedTuple):
    """One regime's coefficients at many states, which are on the first axis."""

    drift: np.ndarray  # with no control
    B: np.ndarray
    variance: np.ndarray  # of each state's noise
    cost: np.ndarray  # with no control
    R1: np.ndarray  # the cost's slope in the control, at 0
    R2: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    final: np.ndarray
    switches: np.ndarray
    jumps: list[tuple[np.ndarray, ...]]  # each channel's size, rate, mean and variance


def _local(problem: object, bounds: tuple, i: int, t: jax.Array, x: jax.Array) -> Local:
    members = getattr(problem, "problems", [problem])
    dynamics, cost, m = members[i].dynamics, members[i].cost, len(x)

    def at(c: object, *shape: int) -> jax.Array:
        return jnp.zeros(shape) if c is None else jnp.reshape(c(t, x) if callable(c) else c, shape)

    B = at(dynamics.B, m, -1)
    n, dx = B.shape[1], x - at(cost.x_ref, m)

    def running(u: jax.Array) -> jax.Array:
        du = u - at(cost.u_ref, n)
        quadratic = dx @ at(cost.Q2, m, m) @ dx + du @ at(cost.R2, n, n) @ du
        quadratic += dx @ at(cost.C2, m, n) @ du
        return quadratic / 2 + at(cost.Q1, m) @ dx + at(cost.R1, n) @ du + at(cost.C0)

    def side(given: object, none: float) -> jax.Array:
        return jnp.zeros(n) + (none if given is None else at(given, -1))

    sizes = {jlqgp.StateJump: lambda H: at(H, m, m) @ x, jlqgp.AdditiveJump: lambda H: at(H, m)}
    return Local(
        at(dynamics.A, m, m) @ x + at(dynamics.C, m),
        B,
        jnp.zeros(m) if dynamics.G is None else jnp.sum(at(dynamics.G, m, -1) ** 2, axis=1),
        *jax.value_and_grad(running)(jnp.zeros(n)),
        at(cost.R2, n, n),
        side(bounds[0], -np.inf),
        side(bounds[1], np.inf),
        dx @ at(cost.Sf, m, m) @ dx / 2 + at(cost.Df, m) @ dx + at(cost.Ef),
        at(getattr(problem, "generator", None), len(members), len(members))[i],
        [(sizes[type(j)](j.H), at(j.rate), at(j.mean), at(j.variance)) for j in dynamics.jumps],
    )


def effort(c: Local, slope: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The part of the Hamiltonian that depends on the control."""
    pull = c.R1 + np.einsum("pmn,pm->pn", c.B, slope)
    return np.einsum("pn,pn->p", pull + np.einsum("pnk,pk->pn", c.R2, u) / 2, u)


def best_control(c: Local, slope: np.ndarray) -> np.ndarray:
    """The minimiser within the bounds. For two controls, each face of the box is tried."""
    pull = c.R1 + np.einsum("pmn,pm->pn", c.B, slope)
    if pull.shape[1] == 1:
        return np.clip(-pull / c.R2[:, 0], c.lower, c.upper)
    tries = [np.clip(-np.linalg.solve(c.R2, pull[..., None])[..., 0], c.lower, c.upper)]
    for i, bound in itertools.product((0, 1), (c.lower, c.upper)):
        u = np.where(np.isfinite(bound), bound, tries[0])
        u[:, 1 - i] = -(pull[:, 1 - i] + c.R2[:, 0, 1] * u[:, i]) / c.R2[:, 1 - i, 1 - i]
        tries.append(np.clip(u, c.lower, c.upper))
    best = np.argmin([effort(c, slope, u) for u in tries], axis=0)
    return np.array(tries)[best, np.arange(len(best))]


class Grid:
    """The value function of a problem, solved on construction."""

    def __init__(
        self, problem: object, bounds: tuple | None, axes: Sequence[Axis], varies: bool = False
    ) -> None:
        """`varies` tells whether any coefficient depends on time."""
        self.axes = [np.linspace(*axis) for axis in axes]
        self.shape, self.gaps = tuple(map(len, self.axes)), [a[1] - a[0] for a in self.axes]
        self.nodes = np.stack(np.meshgrid(*self.axes, indexing="ij"), -1).reshape(-1, len(axes))
        self.readers = [
            jax.jit(
                jax.vmap(functools.partial(_local, problem, bounds or (None, None), i), (None, 0))
            )
            for i in range(len(getattr(problem, "problems", [problem])))
        ]
        # The value is kept at the middle of each of these stretches, and at the start.
        edges = np.linspace(float(problem.tf), float(problem.t0), 2 * KEPT + 1)
        self.ts, self.stretch, kept = edges[-2::-2], edges[0] - edges[2], []
        V = np.array([c.final for c in self.read(edges[0], self.nodes)])
        for k, (late, early) in enumerate(itertools.pairwise(edges)):
            if varies or not k:
                locals_ = self.read((late + early) / 2, self.nodes)
                jumps = [self._jump_matrix(c) for c in locals_]
            V = self._back(V, late - early, locals_, jumps)
            kept += [] if k % 2 else [V]
        self.start, self.values = V, kept[::-1]

    def read(self, t: float, x: np.ndarray) -> list[Local]:
        return [jax.tree.map(np.asarray, reader(t, x)) for reader in self.readers]

    def _jump_matrix(self, c: Local) -> scipy.sparse.csr_array:
        """The generator of the jumps. A jump beyond the grid ends on its edge."""
        count = len(self.nodes)
        total = scipy.sparse.csr_array((count, count))
        marks, chances = np.polynomial.hermite_e.hermegauss(11 if len(self.axes) > 1 else 41)
        for size, rate, mean, variance in c.jumps:
            for mark, chance in zip(marks, chances / chances.sum(), strict=True):
                landed = self._interpolation(
                    self.nodes + size * (mean + variance**0.5 * mark)[:, None]
                )
                total += scipy.sparse.diags_array(chance * rate) @ landed
            total -= scipy.sparse.diags_array(rate)
        total.data[np.abs(total.data) < 1e-13] = 0
        total.eliminate_zeros()
        return total

    def _interpolation(self, x: np.ndarray) -> scipy.sparse.csr_array:
        """The matrix that takes values on the nodes to values at x."""
        columns, weights = np.zeros((len(x), 1), int), np.ones((len(x), 1))
        for axis, gap, own in zip(self.axes, self.gaps, x.T, strict=True):
            place = np.clip((own - axis[0]) / gap, 0, len(axis) - 1)[:, None]
            near = np.clip(place.astype(int) - 1, 0, len(axis) - 4) + np.arange(4)
            cubic = np.ones(near.shape)
            for shift in (1, 2, 3):
                other = np.roll(near, shift, axis=1)
                cubic *= (place - other) / (near - other)
            columns = (columns[:, :, None] * len(axis) + near[:, None]).reshape(len(x), -1)
            weights = (weights[:, :, None] * cubic[:, None]).reshape(len(x), -1)
        starts = np.arange(len(x) + 1) * columns.shape[1]
        return scipy.sparse.csr_array(
            (weights.ravel(), columns.ravel(), starts), (len(x), len(self.nodes))
        )

    def _differences(self, v: np.ndarray) -> np.ndarray:
        """The first, second and fourth differences along each axis, with the axis last."""
        found = []
        for i, gap in enumerate(self.gaps):
            line = np.moveaxis(v.reshape(self.shape), i, 0)
            # Beyond the grid, the value goes on in a straight line.
            line = np.pad(
                line, [(2, 2)] + [(0, 0)] * (line.ndim - 1), "reflect", reflect_type="odd"
            )
            a, b, c, d, e = (line[k : len(line) - 4 + k] for k in range(5))
            first, second = (8 * (d - b) - (e - a)) / 12 / gap, (b + d - 2 * c) / gap**2
            rows = first, second, (a + e - 4 * (b + d) + 6 * c) / 12 / gap
            found.append([np.moveaxis(row, 0, i).ravel() for row in rows])
        return np.moveaxis(np.array(found), 0, -1)

    def _rate(self, v: np.ndarray, c: Local) -> tuple[np.ndarray, float]:
        """How fast the value grows backward in time without events, and its fastest decay."""
        slope, second, fourth = self._differences(v)
        u = best_control(c, slope)
        speed = np.abs(c.drift + np.einsum("pmn,pn->pm", c.B, u))
        # The fourth difference turns the central slope into the upwind one.
        moves = c.drift * slope - speed * fourth + c.variance / 2 * second
        fastest = (speed / self.gaps + 2 * c.variance / np.square(self.gaps)).sum(axis=1).max()
        return c.cost + effort(c, slope, u) + moves.sum(axis=1), fastest

    def _back(self, V: np.ndarray, span: float, locals_: list[Local], jumps: list) -> np.ndarray:
        def rate(V: np.ndarray) -> tuple[np.ndarray, float]:
            rates, fastest = zip(*map(self._rate, V, locals_), strict=True)
            events = [
                J @ v + np.sum(c.switches.T * V, axis=0)
                for J, v, c in zip(jumps, V, locals_, strict=True)
            ]
            return np.add(rates, events), max(fastest) - min(J.diagonal().min() for J in jumps)

        while span > 1e-12:
            first, fastest = rate(V)
            dt = span / np.ceil(span * fastest / 1.2)
            second = rate(V + dt / 2 * first)[0]
            V = V + dt / 9 * (2 * first + 3 * second + 4 * rate(V + 0.75 * dt * second)[0])
            span -= dt
        return V

    def optimum(self, x0: Sequence[float], regime: int = 0) -> float:
        return float(
            (self._interpolation(np.atleast_2d(x0).astype(float)) @ self.start[regime]).mean()
        )

    def excess(self, x: np.ndarray, u: np.ndarray, regime: np.ndarray) -> np.ndarray:
        """Each path's estimate of its policy's cost above the optimum, from its values at `ts`."""
        total = np.zeros(len(x))
        for k, t in enumerate(self.ts):
            at_paths = self._interpolation(x[:, k])
            for i, c in enumerate(self.read(t, x[:, k])):
                slope = at_paths @ self._differences(self.values[k][i])[0]
                loss = effort(c, slope, u[:, k]) - effort(c, slope, best_control(c, slope))
                total += np.where(regime[:, k] == i, loss, 0) * self.stretch
        return total
