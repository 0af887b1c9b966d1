# The public names. Each is imported when it is first used, so add new ones here alone.

from ._backend.map_batch import map_batch
from ._common.status import Status
from ._optimize.optimize import optimize
from ._optimize.result import OptimizedPolicy
from ._problem.chains import product_chain
from ._problem.channels import AdditiveJump, AffineJump, AffineNoise, ControlJump, StateJump
from ._problem.coefficients import interpolated, piecewise, state_dependent, time_varying
from ._problem.cost import Cost
from ._problem.dynamics import Dynamics
from ._problem.problem import Problem
from ._problem.regimes import Regimes
from ._problem.sensor import Sensor
from ._simulation.dynamic_policy import DynamicPolicy
from ._simulation.paths import Paths
from ._simulation.simulate import simulate
from ._solvers.batch import solve_batch
from ._solvers.filtered import OutputFeedback
from ._solvers.moments import Moments, moments
from ._solvers.output_feedback import output_feedback
from ._solvers.quasi import QuasiPolicy
from ._solvers.solution import Solution
from ._solvers.solve import solve
from ._solvers.steady.result import SteadyState
from ._solvers.steady.steady import steady_state
from ._solvers.steady_moments import SteadyMoments, steady_moments
from ._storage.files import load, save
from ._tuning.tune import Tuning, tune

__all__ = [
    "AdditiveJump",
    "AffineJump",
    "AffineNoise",
    "ControlJump",
    "Cost",
    "DynamicPolicy",
    "Dynamics",
    "Moments",
    "OptimizedPolicy",
    "OutputFeedback",
    "Paths",
    "Problem",
    "QuasiPolicy",
    "Regimes",
    "Sensor",
    "Solution",
    "StateJump",
    "Status",
    "SteadyMoments",
    "SteadyState",
    "Tuning",
    "interpolated",
    "load",
    "map_batch",
    "moments",
    "optimize",
    "output_feedback",
    "piecewise",
    "product_chain",
    "save",
    "simulate",
    "solve",
    "solve_batch",
    "state_dependent",
    "steady_moments",
    "steady_state",
    "time_varying",
    "tune",
]
