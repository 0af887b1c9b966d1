"""The line simulator and its gradient: tables of `speed.py`."""

import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np
from schedules import example

from jlqgp import production

from .main_job import large_plant
from .timing import Job, Row, compiling, on_one_core, once, seconds

KEY = jax.random.key(0)


def simulation(plant: production.Plant, paths: int) -> Job:
    policy = production.PaperPolicy.for_plant(plant)
    return partial(production.simulate, plant, policy, key=KEY, paths=paths)


def mean_and_gradient(plant: production.Plant, paths: int) -> tuple[Job, Job]:
    policy = production.PaperPolicy.for_plant(plant)
    cost = partial(production.expected_cost, plant, key=KEY, paths=paths)
    return partial(jax.jit(cost), policy), partial(jax.jit(jax.value_and_grad(cost)), policy)


def line(name: str) -> list[Row]:
    from . import numba_line, simpy_line

    plant, many, few = example(name), 2**18, 2000
    arguments = numba_line.arguments(plant)
    lists, ours = simpy_line.as_lists(arguments), simulation(plant, many)
    jobs = {
        "jlqgp": lambda: ours().cost,
        "Numba": lambda: numba_line.run(0, many, *arguments)[:, 0],
        "SimPy": lambda: simpy_line.run(0, few, lists)[:, 0],
    }
    waits = [compiling(job) for job in jobs.values()]
    costs = [np.asarray(job()) for job in jobs.values()]
    speeds = [len(c) / t for c, t in zip(costs, seconds(*jobs.values(), rounds=15), strict=True)]
    return [
        {
            "simulator": simulator,
            "paths a second": speed,
            "jlqgp is × as fast": speeds[0] / speed,
            "cost": f"{cost.mean():,.0f} ± {cost.std() / len(cost) ** 0.5:.0f}",
            "compiling, s": round(wait, 1),
        }
        for simulator, speed, cost, wait in zip(jobs, speeds, costs, waits, strict=True)
    ]


def line_gradient(paths: int) -> Row:
    forward, backward = mean_and_gradient(example("paper"), paths)
    waits = compiling(forward), compiling(backward)
    times = seconds(forward, backward, rounds=20)
    return {
        "paths": paths,
        "`expected_cost`, ms": 1e3 * times[0],
        "its gradient, in forward runs": times[1] / times[0],
        "compiling, s": waits[0],
        "with gradient, s": waits[1],
    }


def paths(count: int) -> Row:
    whole, tenth = (simulation(example("paper"), n) for n in (count, count // 10))
    once(tenth)

    def ten_tenths() -> None:  # as long as the whole, so that a quiet moment favours neither
        for _ in range(10):
            once(tenth)

    times = seconds(whole, ten_tenths, rounds=3)
    alone, together = seconds(on_one_core(tenth), tenth, rounds=7)
    return {
        "paths": count,
        "time, s": times[0],
        "× the time of a tenth": 10 * times[0] / times[1],
        "all cores against one": alone / together,
    }


def growth(case: tuple[int, int]) -> Row:
    stages, horizon = case
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "line.toml"
        file.write_text(large_plant(stages, 5, horizon))
        plant = production.read_plant(file)
    job = simulation(plant, 2**22 // (stages * horizon))
    drawn = job()
    events = 2 * float(np.sum(drawn.failures + drawn.maintenances))
    gradient = mean_and_gradient(plant, 1024)[1]
    once(gradient)
    return {
        "workstations": 5 * stages,
        "horizon, hours": horizon,
        "events a path": events / len(drawn.cost),
        "ns an event": 1e9 * seconds(job, rounds=5)[0] / events,
        "a gradient on 1,024 paths, s": once(gradient),
    }


def long_line(stages: int) -> Row:
    """The first run of two paths in a new process, which is nearly all tracing and compiling."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "line.toml"
        file.write_text(large_plant(stages, 1))
        plant = production.read_plant(file)
    job = simulation(plant, 2)
    return {"stages": stages, "first run, s": once(job), "second run, s": once(job)}
