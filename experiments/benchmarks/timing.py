"""How the benchmarks of `speed.py` keep time."""

import os
import time
from collections.abc import Callable

import jax
import numpy as np

Job = Callable[[], object]
Row = dict[str, object]
CORES = len(os.sched_getaffinity(0))
_TURN = 0.05  # seconds


def once(job: Job) -> float:
    began = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - began


def _turn(job: Job) -> float:
    """A short job is repeated, so that it runs as warm as a long one."""
    times = [once(job)]
    while sum(times) < _TURN:
        times.append(once(job))
    return sum(times) / len(times)


def seconds(*jobs: Job, rounds: int) -> list[float]:
    """The best time of each job. They take turns, so that all meet the same machine."""
    return np.min([[_turn(job) for job in jobs] for _ in range(rounds)], axis=0).tolist()


def compiling(job: Job) -> float:
    """How much longer the first call takes than the second."""
    return max(once(job) - once(job), 0.0)


def on_one_core(job: Job) -> Job:
    """jlqgp starts a worker for each core that the calling thread may use."""

    def confined() -> None:
        cores = os.sched_getaffinity(0)
        os.sched_setaffinity(0, {max(cores)})
        try:
            jax.block_until_ready(job())
        finally:
            os.sched_setaffinity(0, cores)

    return confined
