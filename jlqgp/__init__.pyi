# The public names. Each is imported when it is first used, so add new ones here alone.

from ._batch import solve_batch
from ._chunks import map_batch
from ._coefficients import interpolated, piecewise, state_dependent, time_varying
from ._moments import Moments, moments
from ._paths import Paths
from ._problem import AdditiveJump, ControlJump, Cost, Dynamics, Problem, StateJump
from ._quasi import QuasiPolicy
from ._regimes import Regimes
from ._simulate import simulate
from ._solution import Solution
from ._solve import solve
from ._status import Status
from ._steady import SteadyState, steady_state
from ._tune import Tuning, tune

__all__ = [
    "AdditiveJump",
    "ControlJump",
    "Cost",
    "Dynamics",
    "Moments",
    "Paths",
    "Problem",
    "QuasiPolicy",
    "Regimes",
    "Solution",
    "StateJump",
    "Status",
    "SteadyState",
    "Tuning",
    "interpolated",
    "map_batch",
    "moments",
    "piecewise",
    "simulate",
    "solve",
    "solve_batch",
    "state_dependent",
    "steady_state",
    "time_varying",
    "tune",
]
