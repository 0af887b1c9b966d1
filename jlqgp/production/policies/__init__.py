"""The policies, behind one abstract `Policy`."""

from ._base import Policy
from ._baselines import CatchUpPolicy, DemandPolicy, FlatOutPolicy, HedgingPolicy
from ._paper import PaperPolicy
from ._target import TargetPolicy

BY_NAME: dict[str, type[Policy]] = {
    kind.name: kind
    for kind in (
        TargetPolicy,
        HedgingPolicy,
        PaperPolicy,
        CatchUpPolicy,
        DemandPolicy,
        FlatOutPolicy,
    )
}

__all__ = [
    "BY_NAME",
    "CatchUpPolicy",
    "DemandPolicy",
    "FlatOutPolicy",
    "HedgingPolicy",
    "PaperPolicy",
    "Policy",
    "TargetPolicy",
]
