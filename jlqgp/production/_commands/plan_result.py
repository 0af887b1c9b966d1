"""The result of `plan`."""

import dataclasses

from jlqgp.production._documents import Document
from jlqgp.production._simulator.step_log import Stretch
from jlqgp.production._statistics.estimates import Estimate, Metrics, Probability
from jlqgp.production.policies import Policy

from .advice import KnownStop, Load
from .constraints import Bottleneck, Lack, RepairWorth
from .enough import Enough
from .shifts import PlannedShift


@dataclasses.dataclass(frozen=True)
class Service:
    """The chance of meeting demand: of having every order on time, and no miss at the horizon.

    Orders that were overdue from the start do not count.

    Attributes:
        asked: the chance that was asked for.
        achieved: the chance under the plan's policy.
        reachable: the chance when running flat out, which no policy can better.
        met: whether the 95% interval of `achieved` reaches up to `asked`.
        out_of_reach: the orders that are usually late even flat out, each with the working time
            that a stage lacks by its due time, or None if no stage does by itself.
        ends_short: whether even flat out usually ends short of demand.
        rest: the same chances without those misses, which is the level that the plan pursues. None
            if there are no such misses, or no others.
    """

    asked: float
    achieved: Probability
    reachable: Probability
    met: bool
    out_of_reach: dict[str, Lack | None] = dataclasses.field(default_factory=dict)
    ends_short: bool = False
    rest: "Service | None" = None


@dataclasses.dataclass(frozen=True)
class Retuned:
    """How a policy that was given fares against one of its kind that is tuned from the same start.

    Attributes:
        cost: the cost of the policy that is tuned anew.
        saving: the cost of the given policy less that.
        pays: whether tuning anew is better by more than 4.5% and two standard errors, or meets
            a service level that the given policy does not.
        in_full: False if a short probe from the given policy gained so little that nothing was
            tuned anew. `cost` and `saving` are then those of the probe.
    """

    cost: Estimate
    saving: Estimate
    pays: bool
    in_full: bool = True


@dataclasses.dataclass(frozen=True)
class Better:
    """The policy that beat the one that a plan was asked for, and what it says to run.

    Attributes:
        policy: the better policy.
        tuned_anew: whether it is the plan's own kind of policy, tuned for the plan's start.
        saving: the cost of the plan's policy less its own. That can be negative if it wins by
            meeting the service level.
        figures, schedule, shifts, workstations, enough: as in `Plan`.
    """

    policy: Policy
    tuned_anew: bool
    saving: Estimate
    figures: Metrics
    schedule: list[Stretch]
    shifts: list[PlannedShift]
    workstations: dict[str, Load]
    enough: dict[str, Enough] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Plan:
    """The result of `plan`: what to run, what it will cost, and what to do if something fails.

    Attributes:
        policy: the policy that the plan follows.
        recommended: the name of the policy to use. It is that of `policy`, unless a policy was
            asked for and a baseline beat it.
        figures: the policy's metrics, as `evaluate` returns them, with the `cost_parts`.
        baselines: the metrics of each policy that it was tested against, by name.
        savings: each baseline's cost less the policy's, on the same paths.
        service: the chance of meeting demand that was `asked` for, `achieved` and `reachable`, and
            whether it was `met`; None if no service level was given.
        least_stock: True if the plant has no costs, so that every cost here is in piece-hours of
            stock.
        stages: the names of the stages, in the order of every list of rates or stocks.
        schedule: the periods of constant rates if nothing fails and every stop takes its mean time.
            Each has its `time`, its `rates` and the `stock` to aim for. The last marks the horizon,
            and holds the final stock.
        workstations: each workstation's `stage`, `status`, `rate` and `utilisation` now, by name.
        if_stopped: for each workstation that is up, the stages' rates to switch to if it fails now.
            If the line is closed, they are those for the next opening.
        bottleneck: the `stage` with the highest `load`, and its `capacity`.
        repair_worth: for each workstation that can fail, the `saving` if its repairs were some
            `hours` shorter, and apart from that the rise in the `bills` for stops.
        losses: the cost at each step of tuning, by the name of each policy that was tuned.
        shifts: the same path as `schedule`, shift by shift. Each has its `start` and `end`, each
            stage's `opening` stock, `pieces`, `start_at` and closing `stock`, and each
            workstation's `running_hours` and `maintenance`.
        stops: the stops that are going on or planned, each with its `workstation`, `status`,
            `start` and `end`.
        loads: each stage's load from the start on.
        ship_times: for each open order, the percentiles "50" and "95" of the time at which it is
            complete and leaves. That is never before it is due, and inf if after the horizon.
        pieces_short: for each open order, the pieces that it lacks at its due time, given that it
            is late; None if it was late on none of the paths that were followed.
        hours: for each stage, its working hours "running", "starved", "blocked", "down" and "idle".
        retuned: for a `Policy` that was given with a `start`, whether tuning anew `pays`, and its
            `saving`; otherwise None.
        better: if a policy was asked for and another beat it, that one's `policy`, `saving`,
            `schedule` and `shifts`; otherwise None.
        lacking: if what is due by some time needs more than a stage can be expected to make, the
            `stage`, the working `hours` that it lacks, and that time `by`; otherwise None.
        shipped: the orders that the start says have left, or None if it does not say.
        enough: if the policy is "flat-out" and would make more than is needed, for each stage the
            `pieces` after which to stop it, and the time `at` which that is; otherwise empty.
    """

    policy: Policy
    recommended: str
    figures: Metrics
    baselines: dict[str, Metrics]
    savings: dict[str, Estimate]
    service: Service | None
    least_stock: bool
    stages: tuple[str, ...]
    schedule: list[Stretch]
    workstations: dict[str, Load]
    if_stopped: dict[str, list[float]]
    bottleneck: Bottleneck
    repair_worth: dict[str, RepairWorth]
    losses: dict[str, list[float]]
    shifts: list[PlannedShift] = dataclasses.field(default_factory=list)
    stops: list[KnownStop] = dataclasses.field(default_factory=list)
    loads: list[float] = dataclasses.field(default_factory=list)
    ship_times: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)
    pieces_short: dict[str, Estimate | None] = dataclasses.field(default_factory=dict)
    hours: dict[str, dict[str, Estimate]] = dataclasses.field(default_factory=dict)
    retuned: Retuned | None = None
    better: Better | None = None
    lacking: Lack | None = None
    shipped: list[str] | None = None
    enough: dict[str, Enough] = dataclasses.field(default_factory=dict)

    @property
    def rates(self) -> list[float]:
        """The pieces an hour that each stage should start now; 0 while the line is closed."""
        return self.schedule[0].rates

    @property
    def utilisation(self) -> list[float]:
        """Each stage's rate now, as a share of the capacity that is available."""
        return self.schedule[0].constrained

    @property
    def cost_parts(self) -> dict[str, Estimate]:
        """The parts that add up to the expected cost, by name."""
        return self.figures.cost_parts

    def to_dict(self) -> Document:
        """Return the plan as plain data, with the keys of `jlqgp plan --json`."""
        result = _advice(dataclasses.replace(self, better=None))
        del result["losses"]
        for name, saving in result.pop("savings").items():
            result["baselines"][name]["saving"] = saving
        return result | {"better": self.better and _advice(self.better)}


def _advice(advice: Plan | Better) -> Document:
    """The fields as plain data, with the present rates and the metrics at the top."""
    result, now = dataclasses.asdict(dataclasses.replace(advice, policy=None)), advice.schedule[0]
    first = {"time": now.time, "rates": now.rates, "utilisation": now.constrained}
    named = {"policy": advice.policy.name, "weights": advice.policy.weights()}
    return first | result.pop("figures") | result | named
