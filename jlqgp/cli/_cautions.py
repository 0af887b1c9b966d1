"""Warnings about a request, which come before its work starts."""

import os
import sys
from contextvars import ContextVar
from typing import TYPE_CHECKING

from ._output import complain, say

if TYPE_CHECKING:
    from jlqgp.production import Plant, Policy

# The warnings of the running command so far.
cautions: ContextVar[list[str]] = ContextVar("cautions")


def caution(message: str) -> None:
    """Print a warning as one line, and keep it to head the results."""
    cautions.get([]).append(message)
    complain(f"warning: {message}")


def list_cautions() -> list[str]:
    """The warnings so far, each once. Taken before the work, they are those about its inputs."""
    return list(dict.fromkeys(cautions.get()))


def repeat_cautions(messages: list[str]) -> None:
    """Head the standard output with the warnings, unless it has them from standard error."""
    try:
        if os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno()):
            return
    except (OSError, ValueError):  # one of them is no file
        pass
    if messages:
        say("".join(f"Warning: {message}\n" for message in messages))


def warn_of_policy(plant: "Plant", policy: "Policy | str | None") -> None:
    """Warn if the policy cannot serve this plant: it does not see orders, or cannot be followed."""
    name = policy if policy is None or isinstance(policy, str) else policy.name
    usual = "quota" if plant.on_off else "target"
    if plant.demand.order_names and name in ("paper", "catch-up", "demand"):
        caution(
            f"the {name} policy does not see an order before it is due, so expect orders "
            f"to be late. For a policy that builds ahead, give --policy {usual}, or a policy file "
            "that `jlqgp plan --out` wrote."
        )
    elif plant.on_off and name not in (None, "quota", "flat-out"):
        caution(
            f"the {name} policy runs workstations at part of their rate, though the plant "
            'has run = "on-off". For a plan that such a floor can follow, give --policy quota.'
        )
