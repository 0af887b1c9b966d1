"""What `fit` returns."""

from dataclasses import asdict, dataclass, field
from datetime import datetime

from jlqgp.production._documents import Document


@dataclass(frozen=True)
class FittedKind:
    """The parameters that `fit` estimated for one kind of failure of a workstation.

    A kind has its own age, which grows while the workstation is up. Only its own repair and
    maintenance reset it. Times are in working hours, and a value that the log cannot give is None.

    Attributes:
        failures: the workstation's own failures of this kind.
        age: the kind's age at the end of the log.
        mtbf, mtbf_low, mtbf_high: the mean running time from one such failure to the next, without
            preventive maintenance, and its 95% confidence interval.
        weibull_shape, weibull_shape_low, weibull_shape_high: the shape of that time, likewise.
        mttr, mttr_low, mttr_high: the mean time to repair, likewise.
        repair_cv: the coefficient of variation of repair times.
    """

    failures: int
    age: float
    mtbf: float | None
    mtbf_low: float | None
    mtbf_high: float | None
    weibull_shape: float | None
    weibull_shape_low: float | None
    weibull_shape_high: float | None
    mttr: float | None
    mttr_low: float | None
    mttr_high: float | None
    repair_cv: float | None


@dataclass(frozen=True)
class FittedWorkstation:
    """The parameters that `fit` estimated for one workstation.

    Times are in working hours. A value that the log cannot give is None.

    Attributes:
        failures, maintenances: the counts of its own stops of each kind, after merging overlaps.
        running_hours: the total length of its own known lives.
        age: the time since its last stop ended, at the end of the log. With `kinds`, it is the
            running time since its last maintenance, as a plant file then means it.
        mtbf: the mean life from new, without preventive maintenance. None if no known life ends in
            a failure.
        mtbf_low, mtbf_high: the 95% confidence interval of `mtbf`. If that is None, `mtbf_low` is a
            one-sided 95% bound at a constant failure rate.
        weibull_shape: the shape of the life's distribution. Above 1 the workstation wears out. It
            is set to 1, with no interval, if the failures are too few or the lives too alike.
        weibull_shape_low, weibull_shape_high: the 95% confidence interval of the shape.
        mttr: the mean time to repair.
        mttr_low, mttr_high: the 95% confidence interval of `mttr`.
        repair_cv: the coefficient of variation of repair times.
        pm_duration, pm_cv: the mean and the coefficient of variation of maintenance times.
        pool: the workstations whose stops gave the estimates, this one included.
        availability_logged: the share of its own known lives and stops that it was running.
        availability_fitted: the same share as the estimates give it, with maintenance at the ages
            at which the log has it.
        kinds: with `modes`, the estimates for each kind of failure, under its name. The values
            above are then those of all kinds together.
    """

    failures: int
    maintenances: int
    running_hours: float
    age: float
    mtbf: float | None
    mtbf_low: float | None
    mtbf_high: float | None
    weibull_shape: float | None
    weibull_shape_low: float | None
    weibull_shape_high: float | None
    mttr: float | None
    mttr_low: float | None
    mttr_high: float | None
    repair_cv: float | None
    pm_duration: float | None
    pm_cv: float | None
    pool: tuple[str, ...]
    availability_logged: float | None = None
    availability_fitted: float | None = None
    kinds: dict[str, FittedKind] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class Fit:
    """The result of `fit`.

    Attributes:
        workstations: the estimates under each workstation's name. Each has `mtbf`, `weibull_shape`
            and `mttr`, with 95% intervals such as `mtbf_low` and `mtbf_high`; `help()` on one lists
            the rest.
        rows: the number of stops that were read, before merging overlaps.
        start, end: the span of the log, as dates or as hours, like the log's own times.
        warnings: the text of each warning that was issued.
        understood: sentences that say how the log was read: its shape, columns and words.
    """

    workstations: dict[str, FittedWorkstation]
    rows: int
    start: datetime | float
    end: datetime | float
    warnings: tuple[str, ...]
    understood: tuple[str, ...] = ()

    def to_dict(self) -> Document:
        """The result as the JSON object that `jlqgp fit --json` prints."""
        start, end = (
            t.isoformat() if isinstance(t, datetime) else t for t in (self.start, self.end)
        )
        stations = {name: asdict(w) | {"pool": [*w.pool]} for name, w in self.workstations.items()}
        result = {"workstations": stations, "rows": self.rows, "start": start, "end": end}
        return result | {"understood": list(self.understood), "warnings": list(self.warnings)}
