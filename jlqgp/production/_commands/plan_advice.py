"""The third step of `plan`: turn the chosen policy into sheets, risks and advice."""

import operator
from functools import partial
from typing import cast

from jlqgp._backend.threads import Workers
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._simulator.simulate import maintained
from jlqgp.production._statistics.sampling import seed_key

from .advice import Outlook, known_stops, outlook
from .constraints import RepairWorth, find_lack, repair_worth, stage_loads
from .outcomes import Outcomes, outcomes
from .plan_comparison import Standings
from .plan_result import Better, Plan, Service
from .plan_tuning import ANEW


def advise(
    plant: Plant,
    standings: Standings,
    chosen: str,
    start: LineState | None,
    service: float | None,
    seed: int,
    workers: Workers,
) -> Plan:
    """The plan of the contender named `chosen`, without its `losses` and `least_stock`."""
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
        service=None if service is None else _judge_service(standings, chosen, service),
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
    )


def _judge_service(standings: Standings, chosen: str, asked: float) -> Service:
    achieved = standings.service(chosen)
    return Service(asked, achieved, standings.service("flat-out"), met=achieved.high >= asked)
