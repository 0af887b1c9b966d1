"""The sizes past which a problem is refused at once, before anything is compiled or allocated."""

from typing import Literal

Counted = Literal["states", "controls", "regimes", "channels", "breaks"]

_LIMITS: dict[Counted, tuple[int, str]] = {
    "states": (4096, "Reduce the model, as by balanced truncation."),
    "controls": (4096, "Merge the controls that act alike."),
    "regimes": (4096, "Merge regimes: for machines that are alike, count how many are up."),
    "channels": (10_000, "Merge the channels that have one amplitude, and add their rates."),
    "breaks": (1_000_000, "Thin the table out, or state a function by jlqgp.time_varying."),
}


def check_limit(count: int, what: Counted, owner: str) -> None:
    """Raise if `owner`, which starts the error's sentence, has too many of these."""
    limit, remedy = _LIMITS[what]
    if count > limit:
        raise ValueError(f"{owner} has {count:,} {what}, and the limit is {limit:,}. {remedy}")
