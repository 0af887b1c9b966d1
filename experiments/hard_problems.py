"""Problems whose coefficients depend on the state, or whose control is bounded."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.linalg import block_diag
from scipy.stats import ortho_group

import jlqgp
from jlqgp import AdditiveJump, Cost, Dynamics, Problem, state_dependent


class Case(NamedTuple):
    problem: Problem | jlqgp.Regimes
    x0: list[float] | np.ndarray
    bounds: tuple | None
    axes: list[tuple[float, float, int]]  # of a grid that holds the paths
    varies: bool = False  # whether a coefficient depends on time


def side(t: Array, x: Array) -> Array:
    """A backlog costs ten times as much as a stock."""
    return jnp.where(x[0] < 0, -10.0, 1.0)


def stock() -> Case:
    dynamics = Dynamics(0.0, 1.0, -1.0, 0.3, AdditiveJump(-1.0, 0.5, 1.0, 0.09))
    problem = Problem(dynamics, Cost(Q1=state_dependent(side), R2=0.2), 5.0)
    return Case(problem, [0.0], (0.0, 2.5), [(-12, 6, 901)])


def well() -> Case:
    A = state_dependent(lambda t, x: 1 - x[0] ** 2)
    dynamics = Dynamics(A, 1.0, G=0.4, jumps=AdditiveJump(1.0, 1.0, 0.0, 0.25))
    problem = Problem(dynamics, Cost(R2=1.0, Sf=4.0, Df=-4.0, Ef=2.0), 2.0)
    return Case(problem, [-1.0], (-3.0, 3.0), [(-4, 4, 401)])


def hazard() -> Case:
    collapse = jlqgp.StateJump(-1.0, state_dependent(lambda t, x: 0.1 + 0.5 * x[0] ** 2), 0.8)
    cost = Cost(Q2=2.0, Q1=-4.0, C0=4.0, R2=2.0)
    problem = Problem(Dynamics(0.0, 1.0, G=0.2, jumps=collapse), cost, 4.0)
    return Case(problem, [0.0], (-3.0, 3.0), [(-2, 5, 351)])


def machine() -> Case:
    cost = Cost(Q1=state_dependent(side), R2=0.1)
    up, down = (Problem(Dynamics(0.0, B, -1.0, 0.2), cost, 8.0) for B in (1.0, 0.0))
    regimes = jlqgp.Regimes([up, down], [[-0.2, 0.2], [1.0, -1.0]])
    return Case(regimes, [0.0], (0.0, 2.0), [(-10, 5, 751)])


def cart() -> Case:
    kicks = AdditiveJump([0, 1], 0.5, 0.0, 0.25)
    dynamics = Dynamics([[0, 1], [0, 0]], [0, 1], G=[0, 0.2], jumps=kicks)
    problem = Problem(dynamics, Cost(Q2=np.diag([1.0, 0]), R2=0.01, Sf=np.eye(2)), 5.0)
    return Case(problem, [2.0, 0.0], (-1.0, 1.0), [(-8, 8, 201), (-5, 5, 161)])


def _swing(t: Array, x: Array) -> Array:
    return jnp.array([[0, 1], [jnp.sinc(x[0] / np.pi), -0.1]])


def pendulum() -> Case:
    kicks = AdditiveJump([0, 1], 0.3, 0.0, 0.09)
    dynamics = Dynamics(state_dependent(_swing), [0, 1], G=[0, 0.1], jumps=kicks)
    problem = Problem(dynamics, Cost(Q2=np.diag([1.0, 0.1]), R2=0.5, Sf=5 * np.eye(2)), 8.0)
    return Case(problem, [np.pi, 0.0], (-0.7, 0.7), [(-5, 9, 225), (-4, 4, 161)])


SIX = {case.__name__: case for case in (stock, well, hazard, machine, cart, pendulum)}


def coupled() -> Case:
    """Two valves feed two tanks. Opening them together is dear, and the first is small."""
    dynamics = Dynamics([[-0.2, 0], [0.5, -0.2]], [[1, 0.5], [0, 1]], G=0.3 * np.eye(2))
    cost = Cost(Q2=np.diag([4.0, 1]), R2=[[1.0, 0.9], [0.9, 1]], Sf=np.eye(2))
    bounds = np.array([-0.3, -2.0]), np.array([0.3, np.inf])
    return Case(Problem(dynamics, cost, 3.0), [2.0, -1.0], bounds, [(-3, 5, 81), (-5, 4, 91)])


def fine() -> Case:
    """A flat fine for being above a limit, towards which the state drifts. It has no slope."""
    fined = state_dependent(lambda t, x: jnp.where(x[0] > 1, 5.0, 0.0))
    problem = Problem(Dynamics(0.0, 1.0, 0.6, 0.4), Cost(R2=1.0, C0=fined), 4.0)
    return Case(problem, [0.0], None, [(-3.005, 5.005, 802)])


def reef() -> Case:
    """Beyond 1 there is a current, and wrecks are possible. The target lies there."""
    current = state_dependent(lambda t, x: jnp.where(x[0] > 1, -0.7, 0.0))
    wreck = AdditiveJump(-2.0, state_dependent(lambda t, x: jnp.where(x[0] > 1, 1.0, 0.0)))
    cost = Cost.tracking(x_ref=1.5, Q2=2.0, R2=0.5)
    problem = Problem(Dynamics(0.0, 1.0, current, 0.3, wreck), cost, 4.0)
    return Case(problem, [0.0], (-2.0, 2.0), [(-3.005, 4.005, 702)])


def fishery() -> Case:
    """Logistic growth in noise, a profit, and a catch that is limited by the stock."""
    growth = state_dependent(lambda t, x: 1 - x[0] / 4)
    noise = state_dependent(lambda t, x: 0.2 * x[0])
    dynamics = Dynamics(growth, -1.0, G=noise, jumps=jlqgp.StateJump(-0.5, 0.2))
    problem = Problem(dynamics, Cost(R2=0.2, R1=-1.0), 8.0)
    return Case(problem, [1.0], (0.0, lambda t, x: 0.9 * jnp.maximum(x, 0)), [(0, 8, 201)])


def seasons() -> Case:
    """A stock with waves of demand, and a price of effort that jumps."""
    demand = jlqgp.time_varying(lambda t: -1 - 1.2 * jnp.sin(3 * t))
    cost = Cost(Q1=state_dependent(side), R2=jlqgp.piecewise([3.0, 5.0], [0.2, 3.0, 0.2]))
    problem = Problem(Dynamics(0.0, 1.0, demand, 0.3), cost, 8.0)
    return Case(problem, [0.5], (0.0, 1.6), [(-5, 6, 441)], varies=True)


def ridge() -> Case:
    """The start is on a hill of the cost, so the frozen problem has no solution."""
    cost = Cost(Q2=state_dependent(lambda t, x: x[0] ** 2 - 4), R2=1.0, C0=3.0)
    return Case(Problem(Dynamics(0.0, 1.0, G=0.5), cost, 4.0), [0.0], None, [(-4, 4, 201)])


def oscillator() -> Case:
    """Van der Pol's, with a weak actuator that fades far from the middle."""
    drift = state_dependent(lambda t, x: jnp.array([x[1], (1 - x[0] ** 2) * x[1] - x[0]]))
    B = state_dependent(lambda t, x: jnp.array([0, 1 / (1 + x[0] ** 2 / 4)]))
    dynamics = Dynamics(np.zeros((2, 2)), B, drift, [0, 0.3])
    problem = Problem(dynamics, Cost(Q2=np.eye(2), R2=0.2), 6.0)
    return Case(problem, [2.0, 0.0], (-0.8, 0.8), [(-3.5, 3.5, 113), (-5, 5, 161)])


OTHERS = {
    case.__name__: case for case in (coupled, fine, reef, fishery, seasons, ridge, oscillator)
}
ROTATION = ortho_group.rvs(12, random_state=0)


def _sides(t: Array, x: Array) -> Array:
    return ROTATION[:, 8:] @ jnp.where(ROTATION[:, 8:].T @ x < 0, -10.0, 1.0)


def twelve() -> Case:
    """Four carts and then four stocks, side by side, with the state turned by `ROTATION`."""
    R, blocks = ROTATION, lambda cart, stock: block_diag(*[cart] * 4, *[stock] * 4)
    kicks = blocks([[0], [1]], -1).T @ R.T, np.full(8, 0.5), np.repeat([0, 1], 4)
    dynamics = Dynamics(
        R @ blocks([[0, 1], [0, 0]], 0) @ R.T,
        R @ blocks([[0], [1]], 1),
        -R[:, 8:].sum(axis=1),
        R @ blocks([[0], [0.2]], 0.3),
        AdditiveJump(*kicks, np.repeat([0.25, 0.09], 4)),
    )
    Q2, Sf = (R @ blocks(weight, 0) @ R.T for weight in (np.diag([1, 0]), np.eye(2)))
    cost = Cost(Q2=Q2, Q1=state_dependent(_sides), R2=blocks(0.01, 0.2), Sf=Sf)
    bounds = np.repeat([-1.0, 0], 4), np.repeat([1.0, 2.5], 4)
    return Case(Problem(dynamics, cost, 5.0), R @ ([2.0, 0] * 4 + [0] * 4), bounds, [])


class Units(NamedTuple):
    """The factors by which the numbers for the state, the control, the cost and time grow."""

    x: float = 1.0
    u: float = 1.0
    cost: float = 1.0
    t: float = 1.0


def _rescaled(
    function: Callable[..., Array], factor: Array, units: Units, t: Array, x: Array
) -> Array:
    return factor * function(t / units.t, x / units.x)


def in_units(case: Case, units: Units) -> Case:
    """One of `SIX`, stated in other units."""
    x, u, cost, t = units

    def times(c: object, factor: float) -> object:
        if callable(c):
            return state_dependent(eqx.Partial(_rescaled, c.fn.original(), factor, units))
        return None if c is None else c * factor

    def scaled(p: Problem) -> Problem:
        d, rate = p.dynamics, cost / t
        jumps = [
            type(j)(
                j.H * (x if isinstance(j, AdditiveJump) else 1),
                times(j.rate, 1 / t),
                j.mean,
                j.variance,
            )
            for j in d.jumps
        ]
        dynamics = Dynamics(
            times(d.A, 1 / t), d.B * x / u / t, times(d.C, x / t), d.G * x / t**0.5, jumps
        )
        factors = {"Q2": rate / x**2, "R2": rate / u**2, "Q1": rate / x, "C0": rate}
        factors |= {"Sf": cost / x**2, "Df": cost / x, "Ef": cost}
        weights = {name: times(getattr(p.cost, name), factor) for name, factor in factors.items()}
        return Problem(dynamics, Cost(**weights), p.tf * t)

    old = case.problem
    new = (
        scaled(old)
        if isinstance(old, Problem)
        else jlqgp.Regimes([*map(scaled, old.problems)], old.generator / t)
    )
    return Case(new, np.multiply(case.x0, x), tuple(np.multiply(case.bounds, u)), [])
