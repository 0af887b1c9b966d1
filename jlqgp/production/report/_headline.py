"""What a plan leads with, on the page and in the terminal alike."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from jlqgp.production._commands.advice import Load
    from jlqgp.production._commands.plan import Plan
    from jlqgp.production._model.plant import Plant
    from jlqgp.production._simulator.step_log import Stretch


class Headline(NamedTuple):
    first: "Stretch"  # with a rate above 0: the line may be closed, or have stock enough for now
    until: float  # when those rates change, if nothing fails
    riskiest: str | None  # the order that is most often late, if any ever is
    if_stopped: dict[str, list[float]]  # empty if no stop would start anything
    loads: dict[str, "Load"]  # of each workstation, at the `first` rates
    rivals: list[str]  # the baselines, but for one that is this very plan

    @classmethod
    def of(cls, plant: "Plant", plan: "Plan") -> "Headline":
        from jlqgp.production._commands.advice import loads  # it loads JAX, and `--help` must not

        schedule, orders = plan.schedule, plan.figures.orders
        first = next((stretch for stretch in schedule if any(stretch.rates)), schedule[0])
        at_risk = [name for name, late in orders.items() if late.mean > 0]
        itself = (own := plan.savings.get(plan.policy.name)) and own.mean == own.se == 0
        return cls(
            first,
            next((s.time for s in schedule if s.time > first.time), schedule[-1].time),
            max(at_risk, key=lambda name: orders[name].mean, default=None),
            plan.if_stopped if any(map(any, plan.if_stopped.values())) else {},
            loads(plant, first),
            [name for name in plan.baselines if not (itself and name == plan.policy.name)],
        )
