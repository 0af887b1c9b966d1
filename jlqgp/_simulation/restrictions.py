"""Which derivatives the outcome of a simulation has, and which it must refuse."""

import dataclasses

import jax
from jaxtyping import Array

from jlqgp._backend.staging import is_staged
from jlqgp._common.arrays import moved_only_by
from jlqgp._common.derivatives import refuse_cotangent, refuse_second_derivative
from jlqgp._problem.regimes import groups_of

from .columns import depends_on_state
from .discontinuities import KINKED
from .events import Events
from .setup import Outcome, Setup

_AT_AN_INSTANT = (
    "The gradient cannot count the edge of a QuasiPolicy's subdomain in a control that is read at "
    "an instant: by hold, by a jump or a noise that grows with it, or as paths.u. Write the policy "
    "as a function, which picks among the solutions by jnp.where."
)


def restrict_derivatives(setup: Setup, outcome: Outcome) -> Outcome:
    """The outcome, with just the derivatives that it has, and gets right.

    The loop's reverse mode cannot tell that most parameters leave the chance of each event alone.
    """
    if not is_staged():  # No derivative is being taken.
        return outcome
    loop = setup.loop
    values = outcome.values
    rates = Events(loop.process).rate_coefficients
    chances = outcome.log_likelihood, outcome.odds
    if rates and not depends_on_state(rates):
        causes = tuple(jax.tree.leaves((rates, loop.grid.edges, loop.grid.hold)))
        chances = jax.tree.map(lambda x: moved_only_by(x, causes), chances)
    kinks = {
        "the bounds": loop.controller.bounds is not None,
        "the policy": loop.solved_by_path is not None or loop.controller.has_corners,
        "the differences of slope_width": loop.process.widths is not None,
    }
    if kinked := [what for what, has_one in kinks.items() if has_one]:
        message = KINKED.format(what=kinked[0])
        values = {
            k: x if k == "regime" else refuse_second_derivative(x, message)
            for k, x in values.items()
        }
    values = values | _refuse_uncounted_edges(setup, values)
    return dataclasses.replace(outcome, values=values, log_likelihood=chances[0], odds=chances[1])


def _refuse_uncounted_edges(setup: Setup, values: dict[str, Array]) -> dict[str, Array]:
    """The values whose slope would miss a subdomain's edge, each made to refuse it."""
    loop = setup.loop
    policy = loop.solved_by_path or getattr(loop.controller.gains, "policy", None)
    if policy is None or policy.subdomain is None:
        return {}
    moves_paths = Events(loop.process).need_control or loop.process.noises_need_control
    names = values.keys() - {"regime"} if moves_paths or loop.grid.hold is not None else {"u"}
    dynamics = [member.dynamics for member in groups_of(loop.process.problem)]
    causes = dynamics, loop.controller, policy, loop.grid.hold, setup.x0
    return {k: refuse_cotangent(x, causes, _AT_AN_INSTANT) for k, x in values.items() if k in names}
