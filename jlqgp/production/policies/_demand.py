"""Keep to the demand rate."""

import jax.numpy as jnp

from jlqgp.production._model.line import Line

from ._base import Policy
from ._threshold import ThresholdController


class DemandPolicy(Policy):
    """Run every stage at the demand rate. Lost output is never made up."""

    name = "demand"
    _rank = 4

    def _controller(self, line: Line, solved: None) -> ThresholdController:
        return ThresholdController(jnp.zeros((line.stages, 1)), steers=jnp.array(False))
