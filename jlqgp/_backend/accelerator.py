"""Whether work is laid out for a CPU or for an accelerator, and how much memory that one has.

A CPU wants small chunks that stay in its cache, and loops that take only the rounds they need. An
accelerator wants all the work at once, in few kernels, and loops whose length is known.

With the environment variable `JLQGP_AS_GPU` set to a number of bytes, every device is treated as an
accelerator with that much memory. So a machine with no GPU can test and compile a GPU's programs.
"""

import math
import os
from typing import TypeAlias

import jax

Device: TypeAlias = jax.Device  # pyright: ignore[reportInvalidTypeForm]
Devices = tuple[Device, ...]

_ASSUMED_BYTES = float(os.environ.get("JLQGP_AS_GPU") or 0)
_UNTOLD_BYTES = 2**31  # what a device is taken to have if it does not tell


def chosen_device() -> Device | str | None:
    """The device or platform that `jax.default_device` has set, if any."""
    return jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]


def default_devices() -> Devices:
    """JAX's default device if one is set, and otherwise all of this process on its platform."""
    chosen = chosen_device()
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def is_accelerator(device: Device | None = None) -> bool:
    """Whether the device is no CPU. By default it is where work on uncommitted inputs runs."""
    chosen = device or chosen_device() or jax.default_backend()
    return getattr(chosen, "platform", chosen) != "cpu" or _ASSUMED_BYTES > 0


def working_memory(device: Device | None = None) -> float:
    """The bytes that one job may plan to use on an accelerator."""
    if _ASSUMED_BYTES:
        return choose_share(_ASSUMED_BYTES, in_use=0)
    statistics = (device or default_devices()[0]).memory_stats() or {}
    total = statistics.get("bytes_limit") or _UNTOLD_BYTES
    return choose_share(total, statistics.get("bytes_in_use", 0))


def choose_share(total: float, in_use: float) -> float:
    """Half of a device's memory, halved again until it is at most two thirds of what is free.

    The rest is a margin, since a job's need is only estimated. The steps are coarse because each
    new size of a chunk is compiled anew.
    """
    free = max(total - in_use, 1)
    return total / 2 ** max(math.ceil(math.log2(1.5 * total / free)), 1)
