"""Whole loops as single kernels on a CPU, and the matrix products that run inside them.

XLA runs each array operation as a task of its own, and for small matrices starting a task takes
longer than its arithmetic. A kernel is one piece of machine code for many operations, loops
included. Asking for one takes interfaces of JAX and XLA that may change in any release, so the
modules that use them are imported only on versions that have passed the tests. Everywhere else
`plain` stands in, and gives the same results more slowly.
"""

import logging
import os

import jax

from .plain import compile_as_kernel, fusion_barrier, materialised, matmul_2d, with_kernel_products

__all__ = [
    "ENABLED",
    "compile_as_kernel",
    "fusion_barrier",
    "materialised",
    "matmul_2d",
    "with_kernel_products",
]

# XLA may abort on a kernel that it cannot build. Before raising the upper limit, run all tests of
# the core on that version, on more than one core.
FIRST_TESTED, FIRST_UNTESTED = (0, 10), (0, 13)

ENABLED = FIRST_TESTED <= jax.__version_info__ < FIRST_UNTESTED
ENABLED = ENABLED and not os.environ.get("JLQGP_NO_KERNELS")
if ENABLED:
    try:
        # All of them come from one import, so that a failure leaves none of them in use.
        from .primitives import (
            compile_as_kernel,
            fusion_barrier,
            materialised,
            matmul_2d,
            with_kernel_products,
        )
    except Exception as error:  # a changed interface can fail in any way
        ENABLED = False
        logging.getLogger("jlqgp").warning(
            "jlqgp cannot use its CPU kernels with this JAX (%r). Results are the same, but small "
            "problems solve more slowly. Set JLQGP_NO_KERNELS=1 to silence this.",
            error,
        )
