"""Raising an exception from compiled code, at no cost while all goes well."""

from collections.abc import Callable

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jlqgp._common.status import Status
from jlqgp._common.tracing import concrete_or_none


def raise_unless_ok(
    status: Int[Array, "..."],
    explain: Callable[[Status, PyTree], Exception],
    evidence: Callable[[], PyTree] = tuple,
) -> Int[Array, "..."]:
    """Raise `explain(status, evidence())` on failure. Use the result, or `jit` drops the check.

    `evidence` gathers the arrays that the message needs, and `explain` must use NumPy alone. Under
    `jit` and `vmap` neither runs unless something has failed, and JAX wraps the exception in its
    own runtime error.
    """

    def report(status: Array | np.ndarray, details: PyTree) -> np.ndarray:
        if worst := int(np.max(np.asarray(status), initial=0)):
            raise explain(Status(worst), jax.tree.map(np.asarray, details))
        return np.asarray(status)

    def call_host() -> Array:
        result = jax.ShapeDtypeStruct(jnp.shape(status), jnp.result_type(status))
        details = jax.lax.stop_gradient(evidence())
        return jax.pure_callback(report, result, status, details, vmap_method="sequential")

    if (known := concrete_or_none(status)) is not None:
        if not known.any():
            return status
        if (details := concrete_or_none(evidence())) is not None:
            report(known, details)
    # Under `vmap`, a batched condition would run both branches. `unvmap_any` makes it one scalar.
    return jax.lax.cond(eqxi.unvmap_any(jnp.any(status != 0)), call_host, lambda: status)
