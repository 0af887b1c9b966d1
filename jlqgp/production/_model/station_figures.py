"""One workstation's figures, without JAX: whether they agree, and its stops and availability."""

import math
from collections.abc import Sequence
from typing import Protocol

from .renewal import FailureKind, Reliability


class KindFigures(Protocol):
    """A further kind of failure."""

    mtbf: float
    weibull_shape: float
    mttr: float


class StationFigures(Protocol):
    """A workstation in plain numbers. None is a figure that does not apply."""

    rate: float
    age: float
    mtbf: float | None
    weibull_shape: float
    max_life: float | None
    mttr: float | None
    age_after_repair: float
    pm_interval: float
    pm_duration: float | None
    pm_capacity: float
    age_after_pm: float

    @property
    def pm_timing(self) -> str: ...

    @property
    def failure(self) -> Sequence[KindFigures]: ...


def count_stops(w: StationFigures, horizon: float) -> float:
    """Roughly how many failures and PMs a workstation has on one path."""
    life = w.mtbf or (w.max_life or math.inf) / 2
    # A workstation that wears out fails sooner if a repair leaves some of its age.
    if math.isfinite(life) and (w.max_life or w.weibull_shape > 1):
        life *= 1 - w.age_after_repair
    stops = horizon / (life + (w.mttr or 0))
    stops += sum(horizon / (kind.mtbf + kind.mttr) for kind in w.failure)
    if math.isfinite(w.pm_interval):
        interval = w.pm_interval * (1 - w.age_after_pm) / (2 if w.pm_timing == "random" else 1)
        stops += horizon / (interval + (w.pm_duration or 0))
    return stops


def compute_availability(w: StationFigures) -> float:
    """The long-run share of its rate that a workstation delivers, given its failures and PM."""
    reliability = Reliability(
        mtbf=w.mtbf or math.inf,
        weibull_shape=w.weibull_shape,
        max_life=w.max_life or math.inf,
        mttr=w.mttr or 0.0,
        pm_duration=w.pm_duration or 0.0,
        random_pm=w.pm_timing == "random",
        kinds=tuple(FailureKind(kind.mtbf, kind.weibull_shape, kind.mttr) for kind in w.failure),
    )
    return float(reliability.cycle(w.pm_interval).availability(w.pm_capacity))


def find_conflict(w: StationFigures) -> str | None:
    """What is wrong with a workstation's fields taken together, or None."""
    life = w.mtbf or w.max_life
    if not w.rate:
        return "the field rate is missing. Add its top rate, in pieces an hour."
    if life is None and not w.failure:
        return "the field mtbf is missing. Add it or max_life, or mtbf = inf if it never fails."
    if life is None and (w.mttr is not None or w.weibull_shape != 1):
        return (
            "mttr and weibull_shape go with an mtbf of the workstation itself. Add that, or move "
            "them into its failure list."
        )
    if w.mtbf and w.max_life:
        return "mtbf and max_life both describe its life. Keep one."
    if w.max_life and w.weibull_shape != 1:
        return "weibull_shape goes with mtbf, not with max_life. Give mtbf, or remove the shape."
    if w.mttr is None and life and math.isfinite(life):
        return "the field mttr is missing. Add the mean time to repair."
    if w.max_life and w.age >= w.max_life:
        return f"age {w.age:g} is not below max_life {w.max_life:g}. Lower one or raise the other."
    if math.isfinite(w.pm_interval) and w.pm_duration is None:
        return "the field pm_duration is missing, which pm_interval needs. Add it; 0 is allowed."
    if math.isfinite(w.pm_interval) and w.age_after_pm == 1:
        return "with age_after_pm = 1, maintenance would be due again at once. Give less than 1."
    return None
