"""The one thread pool. Threads use every core, because XLA runs without the interpreter's lock."""

import contextvars
import os
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import TypeVar

from .accelerator import default_devices
from .meshes import has_mesh
from .settings import adopted, current_settings

Item = TypeVar("Item")
Output = TypeVar("Output")
TaskProgress = Callable[[str, int, int], object]  # called with a task's name, done and total


def core_count() -> int:
    """The cores that the calling thread may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """Runs independent jobs on up to `most` threads, and passes on their progress.

    A running job cannot be killed. So after a failure or Ctrl-C, the others end at their next
    `report`.
    """

    def __init__(self, progress: TaskProgress | None = None, most: int | None = None) -> None:
        self._progress = progress
        # Work that is shared among several devices fills them already, and must reach all of them
        # in the same order. Otherwise 8 threads bound the memory of jobs that compile.
        self._most = most or (8 if len(default_devices()) == 1 else 1)
        self._lock = threading.Lock()
        self._failure: BaseException | None = None

    def report(self, task: str, done: int, total: int) -> None:
        """Pass on progress. A job ends here if another has failed or the user has given up."""
        if self._failure is not None:
            raise self._failure if isinstance(self._failure, Exception) else CancelledError
        if self._progress is not None:
            with self._lock:
                self._progress(task, done, total)

    def map(
        self, function: Callable[[Item], Output], items: Iterable[Item]
    ) -> Generator[Output, None, None]:
        """The results, in the order of the items. Closing the generator cancels the rest."""
        items = list(items)
        if len(items) == 1:
            yield function(items[0])
            return
        # A new thread inherits neither JAX's settings nor Python's, such as `numpy.errstate`.
        settings, context = current_settings(), contextvars.copy_context()

        def can_adopt() -> bool:
            with adopted(settings) as is_complete:
                return is_complete

        def run(item: Item) -> Output:
            with adopted(settings):
                return context.copy().run(function, item)

        with ThreadPoolExecutor(min(core_count(), self._most)) as pool:
            try:
                # Work that a thread would do under other settings is done here, on one core.
                in_threads = not has_mesh() and pool.submit(can_adopt).result()
                yield from pool.map(run, items) if in_threads else map(function, items)
            except BaseException as failure:
                self._failure = self._failure or failure
                pool.shutdown(wait=False, cancel_futures=True)
                raise
