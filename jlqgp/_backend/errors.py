"""Raising an exception from compiled code, at no cost while all goes well."""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jlqgp._common.status import Status
from jlqgp._common.tracing import concrete_or_none


def raise_unless_ok(
    status: Int[Array, "..."],
    explain: Callable[[Status, Any], Exception],
    facts: Callable[[], PyTree] = tuple,
) -> Int[Array, "..."]:
    """Raise `explain(status, facts())` on failure. Use the result, or `jit` drops the check.

    Under `jit` and `vmap` the facts are gathered and the host is called only after a failure,
    and JAX wraps the exception in its own runtime error. `explain` must use NumPy alone.
    """

    def report(status: Any, details: PyTree) -> np.ndarray:
        if worst := int(np.max(np.asarray(status), initial=0)):
            raise explain(Status(worst), jax.tree.map(np.asarray, details))
        return np.asarray(status)

    def call_host() -> Array:
        result = jax.ShapeDtypeStruct(jnp.shape(status), jnp.result_type(status))
        details = jax.lax.stop_gradient(facts())
        return jax.pure_callback(report, result, status, details, vmap_method="sequential")

    if (now := concrete_or_none(status)) is not None:
        if not now.any():
            return status
        if (details := concrete_or_none(facts())) is not None:
            report(now, details)
    return jax.lax.cond(eqxi.unvmap_any(jnp.any(status != 0)), call_host, lambda: status)
