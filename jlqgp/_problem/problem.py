"""A problem as a whole: dynamics, cost and horizon."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jlqgp._common.arrays import Scalar, as_array

from .checks import check_shape, check_values
from .cost import Cost
from .dynamics import Dynamics, as_dynamics, sizes
from .fields import Entry, entries_in
from .horizon import check_horizon


class Problem(eqx.Module):
    """Minimise the expected `cost` under `dynamics`, from time `t0` to `tf`."""

    dynamics: Dynamics
    cost: Cost
    tf: Scalar
    t0: Scalar

    def __init__(self, dynamics: Dynamics, cost: Cost, tf: Any, t0: Any = 0.0) -> None:
        if not isinstance(cost, Cost):
            raise ValueError(f"cost must be a jlqgp.Cost, got {type(cost).__name__}.")
        self.dynamics, self.cost = as_dynamics(dynamics), cost
        self.tf, self.t0 = as_array(tf, "tf"), as_array(t0, "t0")
        check_horizon(self.t0, self.tf)
        sizes(self.dynamics, cost)


def entries(dynamics: Dynamics, cost: Cost) -> Iterator[Entry]:
    """Every coefficient that was given, with its name and the rule for its values."""
    yield from entries_in(dynamics, "A B C G")
    for i, jump in enumerate(dynamics.jumps):
        yield from entries_in(jump, "H rate mean variance", f"jumps[{i}].")
    yield from entries_in(cost, "R2 Q2 C2 Q1 R1 C0 Sf Df Ef x_ref u_ref")


def as_state(x: Any, m: int, name: str) -> Float[Array, " m"]:
    """One state as a vector; m is 0 where it is not yet known."""
    state = as_array(x, name)
    check_shape(state, name, (m or state.size,), "an entry for each state")
    check_values(state, name)
    return state.reshape(-1)
