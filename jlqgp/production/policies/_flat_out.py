"""Use all capacity."""

import jax.numpy as jnp

from jlqgp.production._model.line import Line

from ._base import Policy
from ._threshold import ThresholdController


class FlatOutPolicy(Policy):
    """Run every stage at all its capacity."""

    name = "flat-out"
    _rank = 5

    def _controller(self, line: Line, solved: None) -> ThresholdController:
        return ThresholdController(
            jnp.full((line.stages, 1), jnp.inf, float), steers=jnp.array(True)
        )
