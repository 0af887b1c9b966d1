"""Drawing the user's paths and their companions, in chunks."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jlqgp._backend.accelerator import Devices
from jlqgp._backend.map_batch import map_chunks
from jlqgp._common.progress import Progress
from jlqgp._common.status import nan_unless_ok

from .companions import Companions, Values, choose_rows, weigh_tilted
from .events import Events
from .outcome import Failure
from .restrictions import restrict_derivatives
from .setup import (
    Outcome,
    Setup,
    finish,
    make_budget,
    number_tilted,
    plan_chunks,
)
from .small_variances import Variances, draw_pairs


class Runner(NamedTuple):
    """Where paths are drawn, as `simulate` was told."""

    memory: float
    devices: Devices
    progress: Progress | bool | None

    def draw_paths(
        self, setup: Setup, x0: Float[Array, "starts m"], paths: int
    ) -> tuple[Outcome, Failure]:
        """The user's paths, and after them any tilted ones."""
        index, starts = np.arange(paths, dtype=np.uint32), x0 if len(x0) > 1 else None
        cut = None
        if setup.loop.tilt is not None:
            rows, cut = choose_rows(paths), paths
            index = np.append(index, number_tilted(len(rows)))
            starts = None if starts is None else jnp.concatenate([starts, starts[rows]])
        outcome = self._run(setup, (index, starts), paths, cut)
        return outcome, finish(setup, outcome, x0)

    def add_pairs(
        self,
        companions: Companions,
        variances: Variances,
        setup: Setup,
        x0: Float[Array, "starts m"],
        values: Values,
        throw: bool,
    ) -> Companions:
        """The companions of paths with these values, with the pairs for these variances."""

        def run(paired: Setup, starts: PyTree) -> tuple[Outcome, Array]:
            outcome = self._run(paired, starts, len(starts[0]), None)
            return restrict_derivatives(paired, outcome), finish(paired, outcome, starts[1]).status

        pairs = draw_pairs(variances, setup, x0, values, run, throw)
        return dataclasses.replace(companions, pairs=pairs, uses_pairs=jnp.any(variances.is_small))

    def _run(self, setup: Setup, starts: PyTree, count: int, cut: int | None) -> Outcome:
        budget = make_budget(setup, count, self.memory, self.devices)
        parts = [count, len(starts[0]) - count]
        plan = functools.partial(plan_chunks, setup, budget, self.devices, parts)
        return map_chunks(plan, starts, self.devices, self.progress, cut)


def gather_companions(
    setup: Setup, outcome: Outcome, status: Int[Array, ""], paths: int
) -> tuple[Values, Companions]:
    """The values of the user's paths, which are NaN after a failure, and what goes with them."""
    outcome = restrict_derivatives(setup, outcome)
    values, log_likelihood = _mask(status, outcome.values), outcome.log_likelihood
    if (tilt := setup.loop.tilt) is None:
        has_events = Events(setup.loop.process).rate_coefficients
        return values, Companions(log_likelihood if has_events else None)
    return weigh_tilted(
        values, log_likelihood, outcome.odds, outcome.exposure, tilt.is_needed, paths
    )


@jax.jit
def _mask(status: Array, values: Values) -> Values:
    return {k: v if k == "regime" else nan_unless_ok(status, v) for k, v in values.items()}
