"""Make up any backlog, and hold no stock."""

import jax.numpy as jnp

from jlqgp.production._model.line import Line

from ._base import Policy
from ._threshold import ThresholdController


class CatchUpPolicy(Policy):
    """Make up any backlog at all capacity, and build no stock."""

    name = "catch-up"
    _rank = 3

    def _controller(self, line: Line, solved: None) -> ThresholdController:
        return ThresholdController(jnp.zeros((line.stages, 1)), steers=jnp.array(True))
