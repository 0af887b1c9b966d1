"""Raising an exception from compiled code, at no cost while all goes well."""

from collections.abc import Callable

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jlqgp._common.status import Status
from jlqgp._common.tracing import concrete_or_none

from .modes import in_plain_mode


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

    rank = jnp.ndim(status)

    def report(status: Array | np.ndarray, details: PyTree) -> np.ndarray:
        status = np.asarray(status)
        if status.any():
            # Under `vmap` every array has the batch axes first. Report the first member that
            # failed.
            member = tuple(np.argwhere(status)[0][: status.ndim - rank])
            details = jax.tree.map(lambda x: np.asarray(np.asarray(x)[member]), details)
            raise explain(Status(int(status[member].max())), details)
        return status

    @in_plain_mode
    def call_host(status: Array, details: PyTree) -> Array:
        result = jax.ShapeDtypeStruct(jnp.shape(status), jnp.result_type(status))
        checked = jax.pure_callback(report, result, status, details, vmap_method="broadcast_all")
        return checked + 0 * status  # which has the status's own type on a mesh

    if (known := concrete_or_none(status)) is not None:
        if not known.any():
            return status
        if (details := concrete_or_none(evidence())) is not None:
            report(known, details)
    # Under `vmap`, a batched condition would run both branches. `unvmap_any` makes it one scalar.
    has_failed = eqxi.unvmap_any(jnp.any(status != 0))
    return jax.lax.cond(
        has_failed, lambda: call_host(status, jax.lax.stop_gradient(evidence())), lambda: status
    )
