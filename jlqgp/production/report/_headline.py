"""The main points of a plan, which the report and the terminal both show first."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from jlqgp.production._commands.advice import Load
    from jlqgp.production._commands.plan import Plan
    from jlqgp.production._model.plant import Plant
    from jlqgp.production._simulator.step_log import Stretch


class Headline(NamedTuple):
    """The main points of a plan.

    Attributes:
        first: the first stretch of the schedule with a rate above 0, or its very first if there is
            none. It may begin later than now, if the line is closed or has stock enough.
        until: when those rates change, if nothing fails.
        riskiest: the order that is most often late, or None if none ever is.
        if_stopped: the rates to switch to if each workstation stops. Empty if all would be 0.
        loads: each workstation's load at the `first` rates.
        rivals: the names of the baselines, except one that is the plan's own policy.
    """

    first: "Stretch"
    until: float
    riskiest: str | None
    if_stopped: dict[str, list[float]]
    loads: dict[str, "Load"]
    rivals: list[str]

    @classmethod
    def of(cls, plant: "Plant", plan: "Plan") -> "Headline":
        from jlqgp.production._commands.advice import loads  # it loads JAX, and `--help` must not

        schedule, orders = plan.schedule, plan.figures.orders
        first = next((stretch for stretch in schedule if any(stretch.rates)), schedule[0])
        at_risk = [name for name, late in orders.items() if late.mean > 0]
        # A saving of exactly 0 on every path means that the baseline is the same policy.
        is_own_baseline = (
            saving := plan.savings.get(plan.policy.name)
        ) and saving.mean == saving.se == 0
        return cls(
            first,
            next((s.time for s in schedule if s.time > first.time), schedule[-1].time),
            max(at_risk, key=lambda name: orders[name].mean, default=None),
            plan.if_stopped if any(map(any, plan.if_stopped.values())) else {},
            loads(plant, first),
            [name for name in plan.baselines if not (is_own_baseline and name == plan.policy.name)],
        )
