"""Warnings about a request, which come before its work starts."""

from typing import TYPE_CHECKING

from ._output import complain

if TYPE_CHECKING:
    from jlqgp.production import Plant, Policy


def warn_of_policy(plant: "Plant", policy: "Policy | str | None") -> None:
    """Warn if the policy cannot serve this plant: it does not see orders, or cannot be followed."""
    name = policy if policy is None or isinstance(policy, str) else policy.name
    usual = "quota" if plant.on_off else "target"
    if plant.demand.order_names and name in ("paper", "catch-up", "demand"):
        complain(
            f"warning: the {name} policy does not see an order before it is due, so expect orders "
            f"to be late. For a policy that builds ahead, give --policy {usual}, or a policy file "
            "that `jlqgp plan --out` wrote."
        )
    elif plant.on_off and name not in (None, "quota", "flat-out"):
        complain(
            f"warning: the {name} policy runs workstations at part of their rate, though the plant "
            'has run = "on-off". For a plan that such a floor can follow, give --policy quota.'
        )
