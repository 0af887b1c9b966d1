"""The line simulator against a Numba loop, and its gradient against itself, on one core.

python experiments/line_speed.py
"""

import os
import time
from collections.abc import Callable

if hasattr(os, "sched_setaffinity"):  # before JAX sizes its thread pools
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
import numba_line
import numpy as np
from schedules import example

from jlqgp import production

PATHS = 200_000


def seconds(*jobs: Callable[[], object], rounds: int = 9) -> list[float]:
    """The best processor time of each job. They take turns, so that all meet the same machine."""
    best = [np.inf] * len(jobs)
    for _ in range(rounds + 1):
        for index, job in enumerate(jobs):
            began = time.process_time()
            jax.block_until_ready(job())
            best[index] = min(best[index], time.process_time() - began)
    return best


def against_numba(plant: production.Plant, policy: production.Policy) -> None:
    arguments = numba_line.arguments(plant)
    jobs = {
        "jlqgp": lambda: (
            production.simulate(plant, policy, key=jax.random.key(0), paths=PATHS).cost
        ),
        "Numba": lambda: numba_line.run(0, PATHS, *arguments)[:, 0],
    }
    times = seconds(*jobs.values())
    for (name, job), taken in zip(jobs.items(), times, strict=True):
        cost = np.asarray(job())
        error = cost.std() / PATHS**0.5
        print(
            f"{name}: {PATHS / taken:11,.0f} paths a second, cost {cost.mean():.0f} ± {error:.0f}"
        )
    print(f"jlqgp reaches {times[1] / times[0]:.2f} of Numba's speed")


def gradient(plant: production.Plant, policy: production.Policy, paths: int) -> None:
    def cost(policy: production.Policy) -> jax.Array:
        return production.expected_cost(plant, policy, key=jax.random.key(0), paths=paths)

    forward, backward = jax.jit(cost), jax.jit(jax.value_and_grad(cost))
    times = seconds(lambda: forward(policy), lambda: backward(policy))
    print(
        f"{policy.name}, {paths} paths: {1e3 * times[0]:.1f} ms forward; "
        f"a gradient takes {times[1] / times[0]:.2f} forward runs"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plant = example("paper")
    paper = production.PaperPolicy.for_plant(plant)
    against_numba(plant, paper)
    gradient(plant, paper, 4096)
    gradient(plant, paper, 65536)
    gradient(plant, production.HedgingPolicy([224, 199]), 4096)
