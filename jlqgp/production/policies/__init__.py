"""One file a policy, behind one abstract `Policy`."""

from ._base import Policy
from ._demand import DemandPolicy
from ._paper import PaperPolicy

__all__ = ["DemandPolicy", "PaperPolicy", "Policy"]
