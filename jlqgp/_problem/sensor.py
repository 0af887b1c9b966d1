"""A noisy linear measurement of the state."""

import equinox as eqx
from jaxtyping import Array, Float

from jlqgp._common.arrays import Scalar, owned, symmetric

from .checks import check_shape, shape_of
from .coefficients import Coefficient, CoefficientInput, StateDependent, evaluate
from .fields import declared, named_fields, set_coefficients
from .regimes import AnyProblem, Regimes, sizes_of
from .snapshots import with_snapshots


class Sensor(eqx.Module):
    """A continuous, noisy measurement of the state: `dY = output @ X dt + dV`.

    V is a Wiener process that is independent of the dynamics. Pass the sensor to `output_feedback`
    or `steady_state`. Both coefficients may be constant, or vary by `piecewise`, `interpolated` or
    `time_varying`, and gradients reach them.

    Args:
        output: the matrix that gives the p outputs from the m states, of shape (p, m). A vector is
            a single output, or if there is one state, a single column.
        covariance: the intensity of the noise, of shape (p, p): over a time dt, V has the
            covariance `covariance * dt`. It must be symmetric and positive definite. Readings of
            variance σ² at short intervals h amount to σ² h.

    Raises:
        ValueError: a coefficient is not finite or depends on the state, or `covariance` is not
            positive definite. Shapes are checked where the sensor is used.

    Example:
        >>> import jlqgp
        >>> sensor = jlqgp.Sensor(output=1.0, covariance=0.25)
        >>> dynamics, cost = jlqgp.Dynamics(A=0.0, B=1.0, G=1.0), jlqgp.Cost(Q2=1.0, R2=1.0)
        >>> round(jlqgp.steady_state(dynamics, cost, sensor=sensor).filter_gain.item(), 3)
        2.0
    """

    output: Coefficient = declared("p m", required=True)
    covariance: Coefficient = declared("p p", "definite", required=True)

    def __init__(self, output: CoefficientInput, covariance: CoefficientInput) -> None:
        set_coefficients(self, locals(), "Sensor ")
        for name, coefficient, _ in named_fields(self):
            if isinstance(coefficient, StateDependent):
                raise ValueError(
                    f"Sensor {name} depends on the state, which a linear filter cannot follow. "
                    "Linearise it, or write the filter as a jlqgp.DynamicPolicy."
                )
            setattr(self, name, with_snapshots(coefficient, 0, renew=True))

    def _at(self, m: int, t: Scalar) -> tuple[Float[Array, "p m"], Float[Array, "p p"]]:
        output = evaluate(self.output, (-1, m), t)
        return output, symmetric(evaluate(self.covariance, (len(output),) * 2, t))


def sensor_for(sensor: Sensor, problem: AnyProblem) -> Sensor:
    """A user's sensor, checked against a problem whose size is known."""
    if not isinstance(sensor, Sensor):
        raise ValueError(
            f"sensor must be a jlqgp.Sensor(output, covariance), got {type(sensor).__name__}."
        )
    if isinstance(problem, Regimes):
        raise ValueError(
            "A sensor is not supported with Regimes: the best filter would depend on the whole "
            "history of the switches. Design for one regime's Problem, and judge that controller "
            "on the Regimes with jlqgp.moments."
        )
    m = sizes_of(problem)[0]
    sensor = with_snapshots(owned(sensor), m)
    p = max(shape_of(sensor.covariance, "Sensor covariance") or (), default=1)
    check_shape(
        sensor.covariance, "Sensor covariance", (p, p), "a row and a column for each output"
    )
    why = "a column for each state, and a row for each output, of which covariance tells the number"
    check_shape(sensor.output, "Sensor output", (p, m), why)
    return sensor
