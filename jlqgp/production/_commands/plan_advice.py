"""The third step of `plan`: turn the chosen policy into sheets, risks and advice."""

import dataclasses
import operator
from functools import partial
from typing import cast

import numpy as np

from jlqgp._backend.threads import Workers
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._simulator.simulate import maintained
from jlqgp.production._statistics.sampling import seed_key

from .advice import Outlook, known_stops, outlook
from .constraints import RepairWorth, find_lack, find_lack_by, repair_worth, stage_loads
from .outcomes import Outcomes, outcomes
from .plan_comparison import Standings
from .plan_result import Better, Plan, Service
from .plan_tuning import ANEW
from .service import ServiceGoal


def advise(
    goal: ServiceGoal,
    standings: Standings,
    chosen: str,
    start: LineState | None,
    service: float | None,
    seed: int,
    workers: Workers,
) -> Plan:
    """The plan of the contender named `chosen`, without its `losses` and `least_stock`."""
    plant = goal.plant
    policy = standings.policies[chosen]
    figures = standings.metrics(chosen, plant)
    now = start or LineState.initial(plant)
    key = seed_key(seed)
    jobs = (  # the longest first
        partial(repair_worth, plant, policy, key, figures.paths, start, workers),
        partial(outcomes, plant, policy, figures, key, start, workers),
        partial(outlook, plant, policy, now),
        partial(_describe_better, plant, standings, chosen, now),
    )
    worth, followed, expected, better = cast(
        tuple[dict[str, RepairWorth], Outcomes, Outlook, Better | None],
        tuple(workers.map(operator.call, jobs)),
    )
    rivals = standings.rivals(chosen)
    loads, tightest = stage_loads(maintained(plant, policy), now)
    return Plan(
        policy=policy,
        recommended=standings.policies[standings.winner].name,
        figures=figures,
        baselines={shown: standings.metrics(name, plant) for shown, name in rivals.items()},
        savings={shown: standings.saving(chosen, name) for shown, name in rivals.items()},
        service=None if service is None else _judge_service(goal, standings, chosen, now, service),
        least_stock=False,
        stages=plant.stages.names,
        bottleneck=loads[tightest],
        repair_worth=worth,
        losses={},
        stops=known_stops(plant, now),
        loads=[stage.load for stage in loads],
        retuned=standings.retuned,
        better=better,
        lacking=find_lack(maintained(plant, policy), now),
        shipped=None if now.shipped is None else list(now.shipped),
        **expected._asdict(),
        **followed._asdict(),
    )


def _describe_better(
    plant: Plant, standings: Standings, chosen: str, now: LineState
) -> Better | None:
    if (winner := standings.winner) == chosen:
        return None
    expected = outlook(plant, standings.policies[winner], now)
    return Better(
        policy=standings.policies[winner],
        tuned_anew=winner == ANEW,
        saving=standings.saving(winner, chosen),
        figures=standings.metrics(winner, plant),
        schedule=expected.schedule,
        shifts=expected.shifts,
        workstations=expected.workstations,
        enough=expected.enough,
    )


def _judge_service(
    goal: ServiceGoal, standings: Standings, chosen: str, now: LineState, asked: float
) -> Service:
    def judge(column: str) -> Service:
        achieved = standings.service(chosen, column)
        reachable = standings.service("flat-out", column)
        return Service(asked, achieved, reachable, met=achieved.high >= asked)

    plant = maintained(goal.plant, standings.policies[chosen])
    due = dict(zip(plant.demand.order_names, plant.demand.due.tolist(), strict=True))
    lacks = {name: find_lack_by(plant, now, np.array([due[name]])) for name in goal.lost_orders}
    return dataclasses.replace(
        judge("any_miss"),
        out_of_reach=lacks,
        ends_short=goal.lost_horizon,
        rest=None if plant.excused is None else judge("counted_miss"),
    )
