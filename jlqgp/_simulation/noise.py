"""What Brownian noise does to the paths in one step, with the drift left out.

Additive noise is just its increment. A channel g_j = H1 x + H2 u + H3 changes as the noise moves
the state, and Itô's expansion to weak order two is

    Σ g_j ΔW_j + Σ (the slope of g_j along d_j) + ¼ Σ ΔW_j (the second difference of g_j along ζ)

Here d_j = Σ_r g_r I_rj, where I_rj stands for the double integral of dW_r dW_j, and ζ = Σ g_r η_r
for random signs η of size √dt. Products of those signs also stand in for the Lévy areas, so the
channels need not commute. Slopes are differences, which unlike derivatives keep the gradient of a
saturating policy right.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jlqgp._common.arrays import Scalar

from .columns import Controls, PerPath, States, inner, times
from .flow import Flow, Point, Reading, moved

Increments = Float[Array, "noises paths"]

_GROWTH = 1.05  # σ² dt from which a step is too long. A policy that switches gives exactly 1.


class Diffusion(eqx.Module):
    """The Brownian motions of a step: G's, a policy's own, and the multiplicative channels'."""

    flow: Flow
    now: Reading  # in the middle of the step

    def _of_memory(self, point: Point) -> Float[Array, "k noises #paths"] | None:
        now, flow = self.now, self.flow
        return flow.controller.memory_diffusion(
            now.gains, now.t, point.x, point.memory, flow.regime
        )

    def normals(self, point: Point) -> int:
        """How many standard normal numbers a step needs."""
        process, of_memory = self.flow.process, self._of_memory(point)
        additive = process.noises + (0 if of_memory is None else of_memory.shape[1])
        channels = process.multiplicative_noises
        return 2 * (additive + channels) if channels else additive

    @property
    def varies(self) -> bool:
        """Whether the noise may differ from one point to another."""
        process = self.flow.process
        has_function = "noise" in self.flow.controller.functions
        return process.noise_depends_on_state or process.multiplicative_noises > 0 or has_function

    def __call__(self, point: Point, root: PerPath, normals: Increments) -> tuple[Point, States]:
        """How far the point moves in a step of length `root`², and the first-order part for x."""
        if not (count := self.flow.process.multiplicative_noises):
            move = self._additive(point, root * normals)
            return move, move.x
        own, further = jnp.split(normals, 2)
        dW, signs = root * own, jnp.where(further < 0, -root, root)
        u = self.flow.control(self.now, point) if self.flow.process.noises_need_control else None
        sizes = [self._size(j, point.x, u) for j in range(count)]
        first, zeta = (self._additive(point, each[count:]) for each in (dW, signs))
        earlier = []  # for each channel, the part of ζ from the channels before it
        for j, size in enumerate(sizes):
            earlier.append(zeta)
            first, zeta = _plus(first, dW[j] * size), _plus(zeta, signs[j] * size)

        def direction(j: int) -> Point:
            return jax.tree.map(
                lambda a, before, whole: (a * dW[j] + signs[j] * (2 * before - whole)) / 2,
                first,
                earlier[j],
                zeta,
            )

        near = [
            moved(point, side, d) for d in (*map(direction, range(count)), zeta) for side in (1, -1)
        ]
        probes, higher = list(zip((p.x for p in near), self._controls(near, u), strict=True)), 0
        for j, size in enumerate(sizes):
            ahead, behind, up, down = (
                self._size(j, *probes[i]) for i in (2 * j, 2 * j + 1, -2, -1)
            )
            higher += (ahead - behind) / 2 + dW[j] * (up + down - 2 * size) / 4
        return _plus(first, higher), first.x

    def call_functions(self, point: Point) -> None:
        """Call every function of the state that the noise depends on, for a record of them."""
        if not self.varies:
            return
        process = self.flow.process
        process.diffusions(self.now.t, point.x, self.flow.regime)
        self._of_memory(point)
        u = self.flow.control(self.now, point) if process.noises_need_control else None
        for j in range(process.multiplicative_noises):
            self._size(j, point.x, u)

    def overshoots(self, point: Point, dt: Scalar) -> Bool[Array, ""] | bool:
        """Whether a channel changes by more than its own size in a step of length dt.

        For σ x dW that is so if σ² dt > 1, and steps then throw paths across 0, which the true ones
        never reach. Power iteration finds that factor, whatever the units of the states.
        """
        process = self.flow.process
        if not (count := process.multiplicative_noises):
            return False

        def move_of(j: int, shift: States) -> States:
            shifted = _plus(point, shift)
            u = self.flow.control(self.now, shifted) if process.noises_need_control else None
            return jnp.sqrt(dt) * self._size(j, shifted.x, u) + jnp.zeros_like(shift)

        def grows(j: int) -> Bool[Array, ""]:
            # The first round finds the move at the point itself, and each other its change.
            def iterate(
                old: tuple[States, States], i: Array
            ) -> tuple[tuple[States, States], Array]:
                at_point, shift = old
                move = move_of(j, shift)
                shift = move - at_point
                return (jnp.where(i == 0, move, at_point), shift), inner(shift, shift).sum()

            zeros = jnp.zeros_like(point.x)
            _, squares = jax.lax.scan(iterate, (zeros, zeros), jnp.arange(7))
            return squares[-1] > _GROWTH**4 * squares[-5]

        return functools.reduce(jnp.logical_or, map(grows, range(count)))

    def _additive(self, point: Point, dW: Increments) -> Point:
        move = jax.tree.map(lambda y: 0 * y, point)
        if (diffusion := self._of_memory(point)) is not None:
            move = move._replace(memory=times(diffusion, dW[len(dW) - diffusion.shape[1] :]))
        return move._replace(x=self.flow.process.noise(self.now.t, point.x, self.flow.regime, dW))

    def _size(self, j: int, x: States, u: Controls | None) -> States:
        return self.flow.process.multiplicative_noise(j, self.now.t, x, u, self.flow.regime)

    def _controls(self, points: list[Point], u: Controls | None) -> list[Controls | None]:
        """The control at each point, by a loop, so that the policy is compiled once."""
        if u is None or self.flow.held is not None:
            return [u] * len(points)
        stacked = jax.tree.map(lambda *each: jnp.stack(each), *points)
        return list(jax.lax.map(lambda point: self.flow.control(self.now, point), stacked))


def _plus(point: Point, move: States | float) -> Point:
    return point._replace(x=point.x + move)
