"""Keep to the demand rate."""

import jax.numpy as jnp

from jlqgp.production._model.line import Line

from ._base import Policy
from ._threshold import ThresholdController


class DemandPolicy(Policy):
    """Run every stage at the demand rate. Its name is "demand".

    Output that is lost to a stop is never made up, and dated orders are ignored. It shows what a
    line costs without any control, and has no weights.

    Args:
        pm_interval: each workstation's maintenance interval in hours, to replace the plant's.

    Example:
        >>> from jlqgp import production
        >>> policy = production.DemandPolicy()
        >>> policy.name, policy.weights()
        ('demand', {})
    """

    name = "demand"
    meaning = "run at the rate of demand"
    _rank = 5

    def _controller(self, line: Line, solved: None) -> ThresholdController:
        return ThresholdController(jnp.zeros((line.stages, 1)), steers=jnp.array(False))
