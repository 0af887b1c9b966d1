"""What a plan says of its service level, in the report and in the terminal."""

from typing import TYPE_CHECKING

from jlqgp.production._common.when import deadline
from jlqgp.production._common.words import counted

from ._words import in_a_row, percent

if TYPE_CHECKING:
    from jlqgp.production._commands.constraints import Lack
    from jlqgp.production._commands.plan_result import Plan, Service
    from jlqgp.production._model.plant import Plant

MOST_NAMED = 5  # orders or stops at the top; the tables have the rest


def explain_service(plant: "Plant", plan: "Plan") -> list[str]:
    """The sentences that follow the chance of having all demand on time."""
    if (service := plan.service) is None:
        return []
    sentences = []
    if not service.met:
        sentences.append(f"Running flat out would reach {service.reachable} for all demand.")
    sentences += _name_losses(plant, plan, service)
    if (rest := service.rest) is not None:
        lead = "So the service level is pursued for the rest, which is all on time"
        sentences.append(f"{lead} with a chance of {'only ' * (not rest.met)}{rest.achieved}.")
        if not rest.met:
            sentences.append(f"Running flat out would reach {rest.reachable} for the rest.")
    return sentences + _list_single_chances(plant, plan, service)


def list_ahead(plant: "Plant", plan: "Plan") -> list[str]:
    """The open orders that are not overdue."""
    dues = zip(plant.demand.order_names, plant.demand.due.tolist(), strict=True)
    return [name for name, due in dues if name in plan.ship_times and due > plan.schedule[0].time]


def _name_losses(plant: "Plant", plan: "Plan", service: "Service") -> list[str]:
    flat_out = plan.baselines["flat-out"]
    sentences = [
        f"{name} is out of reach: even flat out, it is late with a chance of "
        f"{percent(flat_out.orders[name].mean)}.{_describe_lack(plant, lack)}"
        for name, lack in list(service.out_of_reach.items())[:MOST_NAMED]
    ]
    if (more := len(service.out_of_reach) - MOST_NAMED) > 0:
        sentences.append(f"The same holds for {counted(more, 'more order')}.")
    if service.ends_short:
        sentences.append(
            "Meeting all demand by the horizon is out of reach: even flat out, the line ends short "
            f"with a chance of {percent(flat_out.miss_probability.mean)}."
        )
    return sentences


def _describe_lack(plant: "Plant", lack: "Lack | None") -> str:
    if lack is None:
        return ""
    hours = f"{max(lack.hours, 0.1):,.1f} working hours"
    return f" {lack.stage} lacks {hours} by {deadline(lack.by, plant.start)}."


def _list_single_chances(plant: "Plant", plan: "Plan", service: "Service") -> list[str]:
    """A promise gives one order's chance, which is higher than that of all together."""
    names = [name for name in list_ahead(plant, plan) if name not in service.out_of_reach]
    risks = {name: plan.figures.orders[name].mean for name in names}
    if not risks:
        return []
    named = sorted(risks, key=lambda name: -risks[name])[:MOST_NAMED]
    listed = in_a_row([f"{name} {percent(1 - risks[name])}" for name in named])
    whose = "other orders'" if service.out_of_reach else "orders'"
    return [
        f"That counts orders together. Taken alone, the {whose} lowest chances of being on time "
        f"under this plan are: {listed}."
    ]
