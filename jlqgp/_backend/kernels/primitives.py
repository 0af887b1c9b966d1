"""The kernel layer's interface by JAX primitives. Importing this registers them."""

from .barrier import fusion_barrier, materialised
from .call import compile_as_kernel
from .product import matmul_2d
from .rewrite import with_kernel_products

__all__ = [
    "compile_as_kernel",
    "fusion_barrier",
    "materialised",
    "matmul_2d",
    "with_kernel_products",
]
