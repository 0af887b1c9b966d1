# The public names. Each is imported when it is first used, so add new ones here alone.

from ._commands.compare import Comparison, compare
from ._commands.evaluate import evaluate
from ._commands.paper_problem import paper_problem, paper_state
from ._commands.plan import plan
from ._commands.plan_result import Plan
from ._commands.promise import Promise, promise
from ._commands.replay import Replay, replay
from ._commands.tune import Tuned, tune
from ._errors import InputError
from ._gradient.expected_cost import expected_cost
from ._model.plant import LineState, Plant
from ._simulator.simulate import Paths, simulate
from .files import check, fit, init, read_events, read_plant, read_status, write_status
from .files._policy import read_policy, write_policy
from .policies import (
    CatchUpPolicy,
    DemandPolicy,
    FlatOutPolicy,
    HedgingPolicy,
    PaperPolicy,
    Policy,
    QuotaPolicy,
    TargetPolicy,
)
from .report._write import write_report

__all__ = [
    "CatchUpPolicy",
    "Comparison",
    "DemandPolicy",
    "FlatOutPolicy",
    "HedgingPolicy",
    "InputError",
    "LineState",
    "PaperPolicy",
    "Paths",
    "Plan",
    "Plant",
    "Policy",
    "Promise",
    "QuotaPolicy",
    "Replay",
    "TargetPolicy",
    "Tuned",
    "check",
    "compare",
    "evaluate",
    "expected_cost",
    "fit",
    "init",
    "paper_problem",
    "paper_state",
    "plan",
    "promise",
    "read_events",
    "read_plant",
    "read_policy",
    "read_status",
    "replay",
    "simulate",
    "tune",
    "write_policy",
    "write_report",
    "write_status",
]
