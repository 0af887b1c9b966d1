"""The policies, one a file. Each owns its rule, its starting weights and its tuning coordinates.

A new file here with a subclass of `Policy` is found by itself: its name then works in every command
and in policy files. docs/architecture.md says what such a file holds.
"""

from ._base import Policy
from ._catch_up import CatchUpPolicy
from ._demand import DemandPolicy
from ._flat_out import FlatOutPolicy
from ._hedging import HedgingPolicy
from ._paper import PaperPolicy
from ._quota import QuotaPolicy
from ._registry import find_policies
from ._target import TargetPolicy

BY_NAME: dict[str, type[Policy]] = find_policies(__name__, __path__)

__all__ = [
    "BY_NAME",
    "CatchUpPolicy",
    "DemandPolicy",
    "FlatOutPolicy",
    "HedgingPolicy",
    "PaperPolicy",
    "Policy",
    "QuotaPolicy",
    "TargetPolicy",
]
