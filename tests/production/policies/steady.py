"""A policy in one new file, as docs/architecture.md describes it: a share of each capacity."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp

from jlqgp.production.policies._base import AbstractController, Decision, Policy, floats
from jlqgp.production.policies._coordinates import AbstractCoordinates


class SteadyPolicy(Policy):
    share: jax.Array = eqx.field(converter=floats)
    name = "steady"
    _needs_tuning = True

    @classmethod
    def _start(cls, plant):
        return cls(jnp.full(plant.stages.stock.shape, 0.5))

    def _coordinates(self, plant):
        return _Coordinates.around(self, plant)

    def _controller(self, line, solved):
        return _Controller(self.share[:, None])


class _Controller(AbstractController):
    share: jax.Array
    holds = False
    paced = False

    def decide(self, line, floor, wake, flip):
        rates = self.share * floor.capacity
        return Decision(rates, jnp.full(1, jnp.inf), rates)


class _Coordinates(AbstractCoordinates):
    def origin(self):
        return self._zeros("share")

    def policy(self, point):
        share = jax.nn.sigmoid(jax.scipy.special.logit(self.start.share) + point["share"])
        return dataclasses.replace(self.start, share=share)
