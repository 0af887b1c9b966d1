"""The paper's full problem, for those who want to solve it themselves."""

from jaxtyping import Array, Float

import jlqgp
from jlqgp.production._model.line import Line
from jlqgp.production._model.lqgp import full_problem, full_state
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._simulator.simulate import check_request, maintained
from jlqgp.production.policies import PaperPolicy


def paper_problem(
    plant: Plant, policy: PaperPolicy | None = None, state: LineState | None = None
) -> jlqgp.Problem:
    """Build the LQGP problem that `PaperPolicy` solves at one state of the line.

    This is the paper's equations (25) and (31), with the failure, repair and maintenance rates
    frozen at the state. The simulator solves a smaller problem that gives the same control.

    Args:
        plant: the line, from `read_plant`.
        policy: the policy whose weights make the cost; by default `PaperPolicy.for_plant(plant)`.
        state: the state at which to freeze the problem; by default `LineState.initial(plant)`.

    Returns:
        A problem for `jlqgp.solve`, from the state's time to the horizon. It has four states a
        workstation and one a stage, in the order of `paper_state`. It has one control a stage, the
        correction to its rate in finished pieces an hour.

    Raises:
        InputError: the policy or the state does not fit the plant.

    Example:
        >>> import jax
        >>> from jlqgp import production
        >>> jax.config.update("jax_enable_x64", True)
        >>> plant = production.read_plant(production.init("tandem").plant)
        >>> problem = production.paper_problem(plant)
        >>> problem.dynamics.B.shape  # 4 · 2 workstations + 2 stages, and 2 controls
        (10, 2)
    """
    policy = policy or PaperPolicy.for_plant(plant)
    check_request(plant, policy, 1, state)
    line = Line.of(maintained(plant, policy))
    return full_problem(line, policy._weights(), state or LineState.initial(plant))


def paper_state(plant: Plant, state: LineState | None = None) -> Float[Array, " states"]:
    """Express a state of the line as the state vector of `paper_problem`: equation (30).

    Args:
        plant: the line, from `read_plant`.
        state: the state of the line; by default `LineState.initial(plant)`.

    Returns:
        Five blocks, joined in one vector. The first four have a value for each workstation: o,
        which is 0 if it has failed and otherwise 1; m, the share of its capacity that maintenance
        leaves; r, the share that is available; and its age. The last has each stage's surplus, its
        output less demand, in finished pieces.

    Raises:
        InputError: the state does not fit the plant.

    Example:
        >>> import jax
        >>> from jlqgp import production
        >>> jax.config.update("jax_enable_x64", True)
        >>> plant = production.read_plant(production.init("tandem").plant)
        >>> production.paper_state(plant).tolist()
        [1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0]
    """
    state = state or LineState.initial(plant)
    state.check(plant)
    return full_state(Line.of(plant), state)
