"""The output of an integration from sample to sample."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp._common.arrays import Scalar, entry
from jlqgp._problem.samples import SampleTimes


class SampledOutput(eqx.Module):
    """A value at each sample, and one at the end. Its times count from the start of the horizon.

    Between samples it is what `resume(value, number, elapsed)` gives, or else the latest value.
    """

    samples: SampleTimes
    values: Float[Array, "slots+1 *shape"]
    resume: Callable[[Array, Array, Scalar], Array] | None = None
    # Whether the latest value is only a rough guide between samples, and users may not read it.
    is_strict: bool = eqx.field(static=True, default=False)

    def __call__(self, t: Scalar) -> Float[Array, "*shape"]:
        number = self.samples.latest(t)
        if self.resume is None:
            return entry(self.values, number)
        number = jnp.clip(number, 0, self.samples.count - 1)
        return self.resume(self.values[number], number, t - self.samples.time(number))
