"""The result of `check`."""

from dataclasses import asdict, dataclass, field
from datetime import datetime

from jlqgp.production._documents import Document


@dataclass(frozen=True)
class Check:
    """A plant file as `check` understood it, with every default filled in.

    Times are in hours from time 0 and rates in pieces an hour. The keys of the dicts are the file's
    own field names. None stands for no limit, as in `buffer`, and for a field that does not apply,
    as `max_life` beside `mtbf`.

    Attributes:
        horizon: the end of the plan.
        start: the date of time 0, if the calendar gives one.
        working_hours: the total working time up to the horizon.
        working_time: the opening and closing time of each unbroken interval of work.
        demand: the steps of the demand rate, each with `from` and `rate`.
        orders: each order's `name`, `due`, `quantity` and `late_fee`, in the order of service.
        total_demand: the pieces wanted up to the horizon, orders included.
        crews: how many repairs and maintenances can go on at once, or None for no limit.
        review: the time between re-plans.
        buffer_clear_time: the time in which the paper's policy works off a buffer.
        costs: the costs `backlog`, `shortfall`, `repair` and `maintenance`.
        stages: each stage's fields, with its `capacity` when all is up, its long-run
            `expected_capacity`, its `load` (the share of that which demand needs) and its
            `workstations`. Each of those has its fields and its long-run `availability`.
        bottleneck: the name of the stage with the highest load.
        expected_events: roughly how many events one simulated path has.
        warnings: the text of each warning that was issued.
        run: "variable", or "on-off" if workstations run at their top rate or not at all.
        stops: the planned stops, each with its `name`, its list `workstation`, `from` and `to`.
        extra_shifts: the extra shifts, each with `from`, `to` and `cost`.
        later_orders: the orders of the order book that are left out, being past the horizon.
        expected_seconds: roughly how long `plan` will compute on two cores, apart from compiling.
        unread_columns: the headers of the order book's columns that are not read.
    """

    horizon: float
    start: datetime | None
    working_hours: float
    working_time: list[list[float]]
    demand: list[dict[str, float]]
    orders: list[Document]
    total_demand: float
    crews: int | None
    review: float
    buffer_clear_time: float
    costs: dict[str, float]
    stages: list[Document]
    bottleneck: str
    expected_events: int
    warnings: list[str]
    run: str = "variable"
    stops: list[Document] = field(default_factory=list)
    extra_shifts: list[Document] = field(default_factory=list)
    later_orders: list[Document] = field(default_factory=list)
    expected_seconds: int = 0
    unread_columns: list[str] = field(default_factory=list)

    def to_dict(self) -> Document:
        """The result as the JSON object that `jlqgp check --json` prints."""
        return asdict(self) | {"start": self.start and self.start.isoformat()}
