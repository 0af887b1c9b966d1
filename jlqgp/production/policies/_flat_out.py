"""Use all capacity."""

import jax.numpy as jnp

from jlqgp.production._model.line import Line

from ._base import Policy
from ._threshold import ThresholdController


class FlatOutPolicy(Policy):
    """Run every stage at full capacity, whatever the demand. Its name is "flat-out".

    No policy misses demand less often, so it shows the best service that a line can give. It has no
    weights.

    Args:
        pm_interval: each workstation's maintenance interval in hours, to replace the plant's.

    Example:
        >>> from jlqgp import production
        >>> policy = production.FlatOutPolicy()
        >>> policy.name, policy.weights()
        ('flat-out', {})
    """

    name = "flat-out"
    meaning = "always run at capacity"
    _rank = 6
    _on_off = True

    def _controller(self, line: Line, solved: None) -> ThresholdController:
        return ThresholdController(
            jnp.full((line.stages, 1), jnp.inf, float), steers=jnp.array(True)
        )
