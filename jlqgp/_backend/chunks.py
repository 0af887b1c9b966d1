"""The one rule for the size of a batch's chunks, and the refusal of what cannot fit."""

import math
from numbers import Real
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from jlqgp._common.progress import check_progress

from .accelerator import Devices, is_accelerator, working_memory
from .devices import first_local, worker_count
from .staging import is_staged

MEMORY = 2**30  # the default budget, in bytes
_ON_THE_CPU = 'run it on the CPU, with devices=jax.devices("cpu")'


class Footprint(NamedTuple):
    """The bytes that one item of a batch needs."""

    result: int
    working: int  # while its chunk runs
    taped: int  # besides, while reverse mode works on its chunk
    kept: int  # from the forward pass to the backward pass, unless it is computed again


class Chunks(NamedTuple):
    """How a batch is cut up."""

    size: int
    recompute: bool = False  # whether reverse mode runs the items again, to keep less


class Budget:
    """The memory that a batch's result leaves for the work on it.

    The user's `memory` limits the result. On a CPU it limits the work too, and on an accelerator
    the device's own memory does.
    """

    def __init__(
        self, count: int, item: Footprint, memory: float, devices: Devices, what: str, remedy: str
    ) -> None:
        """Raise if the result, or the work on one item, is too large. `what` names the items."""
        self.count = max(count, 1)
        self.item = item
        self.workers = min(worker_count(devices, is_staged()), self.count)
        refuse_beyond(memory, count * item.result, devices, what, remedy)
        if is_accelerator(devices[0]):
            # Each device works on its own chunks, and holds at most the whole result.
            self.spare = self.workers * (working_memory(first_local(devices)) - count * item.result)
        else:
            self.spare = min(memory - count * item.result, 2**62)  # `memory` may be infinite
        if is_accelerator(devices[0]) and item.working * self.workers > self.spare:
            raise ValueError(
                f"The work on just one of {what} would take {_in_units(item.working)}, and the "
                f"result leaves {_in_units(self.spare / self.workers)} of the device's memory. "
                f"{remedy}, or {_ON_THE_CPU}."
            )

    def most(self, reverse_mode: bool) -> int:
        """The most items that each worker has room for at a time; at least 1."""
        needed = self.item.working + reverse_mode * self.item.taped
        return max(int(self.spare // (self.workers * needed)), 1)

    def chunks(self, reverse_mode: bool, most: int | None = None, least: int = 1) -> Chunks:
        """Equal chunks, a whole number of them for each worker, so that none waits.

        None is larger than `most`. A worker is left out if it would get under `least` items.
        """
        most = min(self.most(reverse_mode), most or self.count)
        workers = min(self.workers, math.ceil(self.count / least))
        size = math.ceil(self.count / (workers * math.ceil(self.count / (workers * most))))
        # A single chunk's tape is needed whole, so computing it again would save nothing.
        can_save = size < self.count or not self.item.taped
        return Chunks(size, reverse_mode and can_save and self.count * self.item.kept > self.spare)


def check_budget(memory: object, progress: object) -> None:
    """Raise unless `memory` is a positive number, and `progress` is valid."""
    if isinstance(memory, bool) or not isinstance(memory, Real) or not float(memory) > 0:
        raise ValueError(f"memory must be a positive number of bytes, got {memory!r}.")
    check_progress(progress)


def size_of(tree: PyTree) -> int:
    """The bytes of a tree's arrays."""
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(tree))


def refuse_beyond(memory: float, size: int, devices: Devices, what: str, remedy: str) -> None:
    """Raise if the result for `what`, of `size` bytes, exceeds `memory` or an accelerator's."""
    start = f"The result for {what} would take {_in_units(size)}, more than"
    if size > memory:
        raise ValueError(f"{start} memory = {_in_units(memory)}. {remedy}, or raise memory.")
    if is_accelerator(devices[0]) and size > (room := working_memory(first_local(devices))):
        raise ValueError(
            f"{start} the {_in_units(room)} that the device has room for. {remedy}, or "
            f"{_ON_THE_CPU}."
        )


def _in_units(size: float) -> str:
    power = min(int(math.log2(max(size, 1))) // 10, 4)
    return f"{size / 1024**power:.4g} {('bytes', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"
