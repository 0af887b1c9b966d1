"""From a status to an exception that gives the cause, the time and a remedy."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Array, Int, PyTree

from jlqgp._backend.errors import raise_unless_ok
from jlqgp._common.arrays import Scalar
from jlqgp._common.status import Status

from .checks import Rule, check_times, check_values
from .coefficients import Frozen, TimeVarying, Varying
from .cost import FINAL_WEIGHTS
from .fields import NamedCoefficient, name_singly
from .found_breaks import TOO_MANY_JUMPS, has_too_many_jumps
from .horizon import check_horizon, clamp_inside
from .regimes import AnyProblem, named_coefficients
from .rounding import REMEDY

_SHARP_JUMP = (
    "If a function jumps near t = {t}, the precision of time is too low to step over it: list that "
    "time in its breaks. If none does, the cause is as follows. "
)
_MESSAGES = {
    Status.IMPRECISE: "The precision of floating point is too low for this horizon: a coefficient "
    "has a pulse that is only a few rounding errors of time long. Widen it, shorten the horizon, "
    'or call jax.config.update("jax_enable_x64", True).'
}


def raise_with_cause(
    status: Int[Array, ""],
    problem: AnyProblem,
    t: Scalar,
    messages: dict[Status, str],
    x: Array | None = None,
    member: Int[Array, ""] | None = None,
    others: Iterable[NamedCoefficient] = (),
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
        others: further coefficients that may be at fault, such as a sensor's.
    """
    coefficients = [*named_coefficients(problem), *name_singly(others)]
    labels: list[tuple[list[str], Rule, bool]] = [
        (names, rule, isinstance(c, Varying)) for names, c, rule in coefficients
    ]
    has_functions = any(isinstance(c, TimeVarying | Frozen) for _, c, _ in coefficients)

    def evidence() -> PyTree:
        # Final weights are read at the end of the horizon, and all others at the failure.
        end = clamp_inside(problem.tf, problem.t0, problem.tf)
        values = [
            (
                getattr(c.coefficient, "breaks", np.zeros(0)),
                c.read(end if c.names[0].endswith(FINAL_WEIGHTS) else t, x),
            )
            for c in coefficients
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
            message = (_MESSAGES | messages)[status].format(t=f"{t:.6g}")
            if has_functions and status == Status.ESCAPED:
                message = _SHARP_JUMP.format(t=f"{t:.6g}") + message
            may_be_time = has_functions and status in (Status.ESCAPED, Status.MAX_STEPS)
            return RuntimeError(message + (_coarse_time(t0, tf) if may_be_time else ""))
        try:
            check_horizon(t0, tf)
            for (names, rule, varying), (times, rows) in zip(labels, values, strict=True):
                times = np.broadcast_to(times, (len(names), times.shape[-1]))
                for name, breaks, value in zip(names, times, rows, strict=True):
                    if has_too_many_jumps(breaks):
                        return ValueError(f"{name} {TOO_MANY_JUMPS}")
                    check_times(breaks, f"{name}: its times")
                    check_values(value, f"{name} at t = {t:.6g}" if varying else name, rule)
        except ValueError as error:
            return error
        return ValueError(messages[status].format(t=f"{t:.6g}"))

    return raise_unless_ok(status, explain, evidence)


def _coarse_time(t0: Scalar, tf: Scalar) -> str:
    """A further sentence, if a function sees time move in steps that the solver can notice."""
    step = np.spacing(np.maximum(np.abs(t0), np.abs(tf)))
    if step < 100 * np.finfo(step.dtype).eps * (tf - t0):
        return ""
    return (
        f" The cause may be precision: here {step.dtype} gives a function its time only to "
        f"{step:.1g}. {REMEDY}"
    )
