from datetime import datetime

from ._quantities import hours


def plan_time(value: object, start: datetime | None, end_of_day: bool = False) -> float:
    return hours(value)
