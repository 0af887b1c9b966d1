"""From a status to an exception that gives the cause, the time and a remedy."""

from typing import Any

import numpy as np
from jaxtyping import Array, Int

from jlqgp._backend.errors import raise_unless_ok
from jlqgp._common.arrays import Scalar
from jlqgp._common.status import Status

from .checks import Rule, check_times, check_values
from .coefficients import Varying
from .horizon import check_horizon, clamp_inside
from .regimes import AnyProblem, entries_of


def raise_with_cause(
    status: Int[Array, ""],
    problem: AnyProblem,
    t: Scalar,
    messages: dict[Status, str],
    x: Array | None = None,
    member: Int[Array, ""] | None = None,
) -> Int[Array, ""]:
    """Raise on failure. Bad input is named by the checks that construction makes outside `jit`.

    The messages may mention `{t}`, the time of the failure, at which the state was x.
    `member` is the problem's place in a batch.
    """
    listed = list(entries_of(problem))
    labels: list[tuple[str, Rule, bool]] = [
        (name, rule, isinstance(c, Varying)) for name, c, rule in listed
    ]

    def facts() -> Any:
        end = clamp_inside(problem.tf, problem.t0, problem.tf)
        values = [
            (c.breaks, c(end if name.endswith(("Sf", "Df", "Ef")) else t, x))
            if isinstance(c, Varying)
            else (np.zeros(0), c)
            for name, c, _ in listed
        ]
        return member, problem.t0, problem.tf, t, values

    def explain(status: Status, facts: Any) -> Exception:
        error = cause(status, *facts[1:])
        if facts[0] is None:
            return error
        return type(error)(
            f"Member {facts[0]} of the batch failed. {error} To keep the others, pass throw=False."
        )

    def cause(status: Status, t0: Any, tf: Any, t: Any, values: Any) -> Exception:
        if status != Status.INVALID_INPUT:
            return RuntimeError(messages[status].format(t=f"{t:.6g}"))
        try:
            check_horizon(t0, tf)
            for (name, rule, varying), (breaks, value) in zip(labels, values, strict=True):
                check_times(breaks, f"{name}: its times")
                check_values(value, f"{name} at t = {t:.6g}" if varying else name, rule)
        except ValueError as error:
            return error
        return ValueError(messages[status].format(t=f"{t:.6g}"))

    return raise_unless_ok(status, explain, facts)
