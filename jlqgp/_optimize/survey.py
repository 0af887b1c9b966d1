"""What a cloud of paths tells: a local model, and the time steps that a law needs there."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import as_array
from jlqgp._problem.channels import Amplitudes
from jlqgp._simulation.grid import BIN_EDGES
from jlqgp._simulation.step import FREQUENT
from jlqgp._simulation.step_size import UnevenSteps

from .law import FeedbackLaw
from .local_model import LocalRegime, blurred, fitted_line, local_model
from .spread import Spread, spread_of
from .trials import Cloud, Task

_FEWEST, _MOST = 64, 2048  # steps over the horizon
_STEP_TIMES_RATE = 0.4  # a step is at most this part of the closed loop's fastest time constant


class Survey(NamedTuple):
    """A cloud of paths, and what is learnt from it."""

    cloud: Cloud
    spread: Spread
    model: list[LocalRegime]


def surveyed(task: Task, cloud: Cloud, least: Float[np.ndarray, " m"] | float = 0.0) -> Survey:
    """`least` is how far each state is taken to range, if the cloud shows less."""
    spread = spread_of(cloud.x, task.knots, least)
    return Survey(cloud, spread, local_model(task, cloud, spread))


def steps_for(task: Task, survey: Survey, law: FeedbackLaw) -> UnevenSteps:
    """Steps that are short against the rates of the model under this law."""
    points, rates = blurred(survey.cloud, survey.spread), []
    controls = np.asarray(_controls(law, as_array(points, "the paths")), float)
    # These are the mean slopes over the cloud. A control that is often on a bound has little.
    gains = fitted_line(controls, points[:, None], survey.spread)[0]
    for i, regime in enumerate(survey.model):
        closed = np.nan_to_num(regime.A + regime.B @ gains[:, i], posinf=0, neginf=0)
        # Noise that multiplies spreads the paths at the square of its slope.
        spreading = sum((_slope(H, gains[:, i]) ** 2 for H in regime.noises), 0 * closed)
        rates += [np.abs(np.linalg.eigvals(F)).max(axis=1) for F in (closed, spreading)]
        rates += [] if regime.discount is None else [regime.discount]
    knots = np.asarray(task.knots, float)
    horizon, fractions = knots[-1] - knots[0], (knots - knots[0]) / (knots[-1] - knots[0])
    # The steps that a whole horizon would need at each knot's rate, and then at each bin's.
    needed = horizon * np.max(rates, axis=0) / _STEP_TIMES_RATE
    at_edges = np.interp(BIN_EDGES, fractions, needed)
    by_bin = np.maximum(at_edges[1:], at_edges[:-1])
    np.maximum.at(by_bin, np.searchsorted(BIN_EDGES[1:-1], fractions), needed)
    count = np.clip(np.quantile(by_bin[:32], 0.5), _FEWEST, _MOST)
    # Where events are frequent, each costs all paths a further step. A few more steps avoid that.
    events = max(np.median(regime.event_rate) for regime in survey.model)
    count = np.clip(1.1 * horizon * events / FREQUENT, count, 4 * count)
    # No bin may take more than a few times its share of the steps.
    by_bin = np.minimum(by_bin, np.maximum(4 * count, 4 / (1 - BIN_EDGES[:-1])))
    return UnevenSteps(
        as_array(horizon / count, "dt"), as_array(np.maximum(by_bin / count, 1), "dt")
    )


def _slope(H: Amplitudes[np.ndarray], gains: Float[np.ndarray, "knots n m"]) -> np.ndarray:
    """The slope of H1 x + H2 u in the state."""
    by_control = 0 if H.control is None else H.control @ gains
    return np.nan_to_num(by_control + (0 if H.state is None else H.state), posinf=0, neginf=0)


@eqx.filter_jit
@in_plain_mode
def _controls(
    law: FeedbackLaw, points: Float[Array, "knots m points"]
) -> Float[Array, "knots regimes n points"]:
    def at(row: tuple[Array, Array]) -> Array:
        regimes = range(law.gains.shape[1])
        return jnp.stack([law(*row, jnp.full(points.shape[-1], i)) for i in regimes])

    return jax.lax.map(at, (law.knots, points))
