"""How the benchmarks of `speed.py` keep time."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import numpy as np

Job = Callable[[], object]
Row = dict[str, object]
CORES = len(os.sched_getaffinity(0))


def once(job: Job) -> float:
    began = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - began


def seconds(*jobs: Job, rounds: int) -> list[float]:
    """The best time of each job. They take turns, so that all meet the same machine."""
    return np.min([[once(job) for job in jobs] for _ in range(rounds)], axis=0).tolist()


def compiling(job: Job) -> float:
    """How much longer the first call takes than the second."""
    return max(once(job) - once(job), 0.0)


@contextmanager
def _only(cores: set[int]) -> Iterator[None]:
    def confine(cores: set[int]) -> None:
        for thread in os.listdir("/proc/self/task"):
            try:
                os.sched_setaffinity(int(thread), cores)
            except ProcessLookupError:  # it has ended meanwhile
                continue

    before = os.sched_getaffinity(0)
    confine(cores)
    try:
        yield
    finally:
        confine(before)


def on_one_core(job: Job) -> Job:
    def confined() -> None:
        with _only({max(os.sched_getaffinity(0))}):
            jax.block_until_ready(job())

    return confined
