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
    """The LQGP problem that the `paper` policy solves at `state`, from then to the horizon.

    It has four states a workstation and one a stage, in the order of `paper_state`, and one
    control a stage. By default it has the plant's weights and is frozen at time 0.
    """
    policy = policy or PaperPolicy.for_plant(plant)
    check_request(plant, policy, 1, state)
    line = Line.of(maintained(plant, policy))
    return full_problem(line, policy._weights(), state or LineState.initial(plant))


def paper_state(plant: Plant, state: LineState | None = None) -> Float[Array, " states"]:
    """Equation (30): o, m, r and age, each for all workstations, then each stage's surplus."""
    state = state or LineState.initial(plant)
    state.check(plant)
    return full_state(Line.of(plant), state)
