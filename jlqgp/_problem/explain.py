"""From a status to an exception that gives the cause, the time and a remedy."""

import numpy as np
from jaxtyping import Array, Int, PyTree

from jlqgp._backend.errors import raise_unless_ok
from jlqgp._common.arrays import Scalar
from jlqgp._common.status import Status

from .checks import Rule, check_times, check_values
from .coefficients import Varying
from .horizon import check_horizon, clamp_inside
from .regimes import AnyProblem, named_coefficients


def raise_with_cause(
    status: Int[Array, ""],
    problem: AnyProblem,
    t: Scalar,
    messages: dict[Status, str],
    x: Array | None = None,
    member: Int[Array, ""] | None = None,
) -> Int[Array, ""]:
    """Raise unless the status is OK. Use the returned status, or `jit` drops the check.

    For `INVALID_INPUT`, the constructors' checks run again on the values at the failure, so that
    the error names the bad coefficient even if it was traced.

    Args:
        status: how the computation ended.
        problem: the problem that it worked on.
        t: the time of the failure.
        messages: the error's text for each status. It may mention `{t}`.
        x: the state at the failure, for coefficients that depend on it.
        member: the problem's index, if it is part of a batch.
    """
    coefficients = list(named_coefficients(problem))
    labels: list[tuple[str, Rule, bool]] = [
        (name, rule, isinstance(c, Varying)) for name, c, rule in coefficients
    ]

    def evidence() -> PyTree:
        # Final weights are read at the end of the horizon, and all others at the failure.
        end = clamp_inside(problem.tf, problem.t0, problem.tf)
        values = [
            (c.breaks, c(end if name.endswith(("Sf", "Df", "Ef")) else t, x))
            if isinstance(c, Varying)
            else (np.zeros(0), c)
            for name, c, _ in coefficients
        ]
        return member, problem.t0, problem.tf, t, values

    def explain(status: Status, evidence: PyTree) -> Exception:
        index, *details = evidence
        error = cause(status, *details)
        if index is None:
            return error
        return type(error)(
            f"Member {index} of the batch failed. {error} To keep the others, pass throw=False."
        )

    def cause(
        status: Status, t0: Scalar, tf: Scalar, t: Scalar, values: list[tuple[Array, Array]]
    ) -> Exception:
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

    return raise_unless_ok(status, explain, evidence)
