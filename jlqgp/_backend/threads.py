"""Independent jobs on the machine's cores, with progress and a prompt end on Ctrl-C."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")
Report = Callable[[str, int, int], object]


class Workers:
    """Threads will do, since XLA compiles and runs without the interpreter's lock."""

    def __init__(self, progress: Report | None = None, most: int = 8) -> None:
        self._progress, self._most = progress, most
        self._lock = threading.Lock()
        self._failure: BaseException | None = None

    def report(self, task: str, done: int, total: int) -> None:
        """Pass on progress. A job ends here if another has failed or the user has given up."""
        if self._failure is not None:
            raise self._failure if isinstance(self._failure, Exception) else CancelledError
        if self._progress is not None:
            with self._lock:
                self._progress(task, done, total)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """The results, in the order of the items."""
        double = jax.config.read("jax_enable_x64")

        def run(item: Item) -> Result:
            with jax.enable_x64(double):  # the caller may have set it for its own thread alone
                return function(item)

        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        # Work that is shared among devices fills them, and must reach them all in the same order.
        threads = min(cores or 1, self._most) if jax.local_device_count() == 1 else 1
        with ThreadPoolExecutor(threads) as pool:
            try:
                yield from pool.map(run, items)
            except BaseException as failure:
                self._failure = self._failure or failure
                pool.shutdown(wait=False, cancel_futures=True)
                raise
