"""Make up any backlog, and hold no stock."""

import jax.numpy as jnp

from jlqgp.production._model.line import Line

from ._base import Policy
from ._threshold import ThresholdController


class CatchUpPolicy(Policy):
    """Make up any backlog at full capacity, and build no stock. Its name is "catch-up".

    It is `HedgingPolicy` with a stock of 0 at every stage, and has no weights.

    Args:
        pm_interval: each workstation's maintenance interval in hours, to replace the plant's.

    Example:
        >>> from jlqgp import production
        >>> policy = production.CatchUpPolicy(pm_interval=[30, float("inf")])
        >>> policy.name, policy.pm_interval.tolist()
        ('catch-up', [30.0, inf])
    """

    name = "catch-up"
    meaning = "hold no stock, and make up any backlog"
    _rank = 4

    def _controller(self, line: Line, solved: None) -> ThresholdController:
        return ThresholdController(jnp.zeros((line.stages, 1)), steers=jnp.array(True))
