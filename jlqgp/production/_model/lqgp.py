"""The line as a core `Problem`.

`full_problem` is the paper's own form. It decouples by stage into `stage_problem`, which gives the
same control at much less cost. `target_problem` is the problem behind the `target` policy.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

import jlqgp

from .array_ops import exact_matmul, safe_divide
from .exposure import failure_rate, pm_loss, repair_time
from .failure_kinds import state_by_clock, status_by_workstation
from .line import Line, surplus_of
from .plant import FAILED, MAINTENANCE, PLANNED_STOP, UP, LineState, Weights
from .timeline import Segment

Rates = Float[Array, "W P"]


def frozen_rates(
    line: Line,
    to_go: Float[Array, " P"],
    segment: Segment,
    clock_status: Int[Array, "C P"],
    clock_age: Float[Array, "C P"],
) -> tuple[Rates, Rates, Rates, Rates]:
    """The jump rates of repair, failure, end of PM and start of PM, (18) to (20).

    They are frozen at the given status and age, as the quasi-LQGP method asks. A PM counts only if
    it falls within `to_go`, the hours left to the horizon.
    """
    stations, status = line.workstations, status_by_workstation(line.plant, clock_status)
    shortest, to_pm = line.plant.horizon / 1000, stations.pm_interval - clock_age[: len(status)]
    # A stop that takes no time is over before any rate is run, so any finite rate will do for it.
    means = repair_time(line, clock_status), stations.pm_duration
    end_rates = (1 / jnp.where(mean > 0, mean, 1) for mean in means)
    if segment.planned is not None:  # nothing that happens in a planned stop changes the capacity
        status = jnp.where(segment.planned, PLANNED_STOP, status)
    return (
        jnp.where(status == FAILED, next(end_rates), 0),
        jnp.where(status == UP, failure_rate(line, clock_age), 0),
        jnp.where(status == MAINTENANCE, next(end_rates), 0),
        jnp.where((status == UP) & (to_pm < to_go), 1 / jnp.maximum(to_pm, shortest), 0),
    )


def effective_demand(
    demand: Float[Array, " #P"], surplus: Float[Array, "K P"], span: Float[Array, " P"]
) -> Float[Array, "K P"]:
    """Equation (24): demand, and the buffers before each stage spread over `span`."""
    return demand + (surplus[0] - surplus) * safe_divide(jnp.ones_like(span), span)


def stage_problem(stiffness: Float[Array, ""]) -> jlqgp.Problem:
    """One stage's part of the paper's problem, in dimensionless form.

    Its states are the surplus, the rate in excess of effective demand, and the expected slope of
    that excess. Time is in horizons and cost in units of the effort R, so `stiffness`, salvage · T
    / R, is all that tells stages apart. D is linear in q, the running cost of a piece of surplus,
    so the problem is solved for q = 1 and scaled afterwards.
    """
    on_surplus = np.eye(3)[0]
    return jlqgp.Problem(
        jlqgp.Dynamics(A=np.eye(3, k=1), B=on_surplus[:, None]),
        jlqgp.Cost(R2=np.eye(1), Q1=on_surplus, Sf=stiffness * np.outer(on_surplus, on_surplus)),
        tf=1.0,
    )


def target_problem(
    effort: Float[Array, ""],
    salvage: Float[Array, ""],
    knots: Float[Array, " knots"],
    target: Float[Array, " knots"],
) -> jlqgp.Problem:
    """One stage's surplus, steered to a target that is given at `knots` hours before the end."""
    identity, end = np.eye(1), knots[-1]
    Q1 = jlqgp.interpolated(end - knots[::-1], -target[::-1, None])
    cost = jlqgp.Cost(
        R2=effort * identity, Q2=identity, Q1=Q1, Sf=salvage * identity, Df=-salvage * target[:1]
    )
    return jlqgp.Problem(jlqgp.Dynamics(A=0 * identity, B=identity), cost, tf=end)


def full_state(line: Line, state: LineState) -> Float[Array, " states"]:
    """The state vector (30): o, m, r and age of every workstation, then each stage's surplus.

    o is 0 for a failed workstation, m is the share of capacity that PM leaves, and r is the share
    that is available. All three are 1 for a workstation that is up.
    """
    status = state.status[:, None]
    operational = jnp.where(status == FAILED, 0.0, 1.0)
    maintained = 1 - (status == MAINTENANCE) * pm_loss(line.workstations)
    surplus = surplus_of((state.stock * line.finished_per_stock)[:, None])
    parts = [operational, maintained, operational + maintained - 1, state.age[:, None], surplus]
    return jnp.concatenate(parts)[:, 0]


def full_problem(line: Line, weights: Weights, state: LineState) -> jlqgp.Problem:
    """Equations (25) and (31), frozen at `state`, from its time to the horizon."""
    plant, stations = line.plant, line.workstations
    W, K = len(stations.names), line.stages
    status, age, up = state.status[:, None], state.age[:, None], state.status == UP
    surplus = full_state(line, state)[4 * W :]
    timer = plant.horizon if state.timer is None else jnp.minimum(state.timer, plant.horizon)
    segment = line.timeline.segment(line.timeline.index_at(state.time)[None])
    demand = effective_demand(segment.demand, surplus[:, None], (timer - state.time)[None])
    top_rate = stations.rate * (1 if segment.working is None else segment.working)
    capacity = line.by_stage(line.available(status, segment) * safe_divide(top_rate, stations.rate))
    in_stage = np.arange(K)[:, None] == np.array(stations.stage)
    # The block of A that turns availability r into output: top rate times nominal utilisation.
    M_A = in_stage * top_rate.T * safe_divide(demand, capacity)

    # Each row of H3 is a jump channel, and its columns move o, m, r and age. There is one block of
    # rows each for repair, failure, the end of PM and its start.
    identity, zeros = jnp.eye(W), jnp.zeros((W, W))
    loss = identity * pm_loss(stations)
    kept = (stations.age_after_repair, stations.age_after_pm)
    repaired, renewed = (identity * age * ((0 if share is None else share) - 1) for share in kept)
    H3 = jnp.block(
        [
            [identity, zeros, identity, repaired],
            [-identity, zeros, -identity, zeros],
            [zeros, loss, loss, renewed],
            [zeros, -loss, -loss, zeros],
        ]
    )
    clocks, to_go = state_by_clock(plant, state), (plant.horizon - state.time)[None]
    rates = frozen_rates(line, to_go, segment, clocks.status[:, None], clocks.age[:, None])
    B = jnp.eye(4 * W + K, K, -4 * W)
    return jlqgp.Problem(
        jlqgp.Dynamics(
            A=jnp.zeros((4 * W + K, 4 * W + K)).at[4 * W :, 2 * W : 3 * W].set(M_A),
            B=B,
            C=jnp.concatenate([jnp.zeros(3 * W), up, -demand[:, 0]]),
            G=None if line.noise is None else B * line.noise.T,
            jumps=[jlqgp.AdditiveJump(jnp.pad(H3, ((0, 0), (0, K))), jnp.concatenate(rates)[:, 0])],
        ),
        jlqgp.Cost(
            R2=jnp.diag(weights.effort),
            Q1=exact_matmul(B, jnp.where(surplus < 0, -weights.shortfall, weights.surplus)),
            Sf=exact_matmul(B * weights.salvage, B.T),
        ),
        t0=state.time,
        tf=plant.horizon,
    )
