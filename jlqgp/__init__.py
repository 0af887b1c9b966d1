"""Linear-quadratic control under Gaussian noise and Poisson jumps."""

from ._coefficients import interpolated, piecewise, state_dependent, time_varying
from ._problem import AdditiveJump, ControlJump, Cost, Dynamics, Problem, StateJump
from ._solution import Solution
from ._solve import solve
from ._status import Status
from ._tune import Tuning, tune

__all__ = [
    "AdditiveJump",
    "ControlJump",
    "Cost",
    "Dynamics",
    "Problem",
    "Solution",
    "StateJump",
    "Status",
    "Tuning",
    "interpolated",
    "piecewise",
    "solve",
    "state_dependent",
    "time_varying",
    "tune",
]
