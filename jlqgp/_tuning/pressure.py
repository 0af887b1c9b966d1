"""Noticing a weight that "auto" keeps positive while the loss would have it change sign."""

import warnings

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .constraints import ConstrainedLeaf

_FORGETTING = 0.03  # the weight of the latest step in an average


class Pressure(eqx.Module):
    """Running averages for each entry of a leaf, in units of the entry's start."""

    level: Float[Array, "..."]  # the entry itself
    slope: Float[Array, "..."]  # the loss's slope in it
    size: Float[Array, "..."]  # the slope's absolute value
    least: Float[Array, "..."]  # the least that `size / level` has been
    peak: Float[Array, "..."]  # the greatest that `size` has been

    @classmethod
    def at_rest(cls, leaf: ConstrainedLeaf) -> "Pressure":
        zero = jnp.zeros_like(leaf.start)
        return cls(zero, zero, zero, zero + jnp.inf, zero)

    def after(self, leaf: ConstrainedLeaf, parameter: Array, gradient: Array) -> "Pressure":
        level = jnp.exp(jnp.where(leaf.is_logarithm, parameter, 0))
        slope = jnp.where(gradient == 0, 0, gradient / level)
        pairs = (self.level, level), (self.slope, slope), (self.size, jnp.abs(slope))
        level, slope, size = (old + _FORGETTING * (new - old) for old, new in pairs)
        return Pressure(
            level, slope, size, jnp.fmin(self.least, size / level), jnp.maximum(self.peak, size)
        )

    def is_pressed(self, leaf: ConstrainedLeaf, parameter: Array) -> Bool[Array, "..."]:
        """Which entries have shrunk far, and are still pushed down steadily.

        If the minimum lay above 0, the slope would have shrunk at least as much as the entry.
        """
        has_shrunk, is_steady = (
            leaf.is_logarithm & (parameter < np.log(0.3)),
            self.slope > 0.7 * self.size,
        )
        return (
            has_shrunk
            & is_steady
            & (self.slope > jnp.maximum(1.3 * self.least * self.level, self.peak / 20))
        )


def warn_if_pressed(names: list[str], pressed: list[np.ndarray], stacklevel: int = 3) -> None:
    if found := [name for name, entries in zip(names, pressed, strict=True) if np.any(entries)]:
        warnings.warn(
            f"{', '.join(found)}: an entry, or an eigenvalue of a definite matrix, is being "
            'pressed against 0. It started above 0, so "auto" keeps it there. If it may change '
            'sign, give it constraints="free". If not, give it "positive" or "definite", which '
            "silences this.",
            stacklevel=stacklevel,
        )
