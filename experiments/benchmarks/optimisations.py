"""Each home-made optimisation against the library code that it replaces: tables of `speed.py`.

An optimisation is taken out by replacing its function while the work is traced. Both versions are
then timed in turn, and must give the same result.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from pathlib import Path
from unittest import mock

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, PyTree

import jlqgp
from jlqgp import production
from jlqgp._backend import cholesky, kernels, matmul
from jlqgp._backend.kernels import plain, supported
from jlqgp._backend.loops import map_unless_one
from jlqgp._backend.outer_jit import WIDE_VECTORS
from jlqgp._backend.tape import Lookup, Round, TapedState, taped_loop
from jlqgp._backend.threefry import threefry
from jlqgp._ode.dopri8 import MatrixDopri8
from jlqgp.production._gradient.adjoint import value_and_gradient
from jlqgp.production._gradient.chunked_mean import ChunkedMean

from .main_job import large_plant
from .plain_scan import DT, vehicle
from .problems import build, draw, each_of, parts
from .simulation_speed import simulated
from .timing import Job, Row, seconds

KEY = jax.random.key(0)
Swap = tuple[Callable[..., object], Callable[..., object]]  # ours, and what stands in for it


class DiffraxStep:
    """Makes Diffrax's own solver, which is no instance of this class and so is never rewound."""

    def __new__(cls) -> diffrax.Dopri8:
        return diffrax.Dopri8()


IN_THE_SOLVE: dict[str, Swap] = {
    "kernels": (kernels.compile_as_kernel, plain.compile_as_kernel),
    "barriers": (kernels.fusion_barrier, plain.fusion_barrier),
    "`matmul`": (matmul.matmul, partial(jnp.matmul, precision="highest")),
    "its primitive": (kernels.matmul_2d, plain.matmul_2d),
    "`solve_definite`": (cholesky.solve_definite, lambda R, b: jsl.cho_solve(jsl.cho_factor(R), b)),
    "`MatrixDopri8`": (MatrixDopri8, DiffraxStep),
}


@contextlib.contextmanager
def replaced(ours: Callable[..., object], other: Callable[..., object]) -> Iterator[None]:
    """Put `other` in the place of `ours` in every module of jlqgp that has imported it."""
    modules = [module for name, module in sys.modules.items() if name.startswith("jlqgp.")]
    users = [module for module in modules if vars(module).get(ours.__name__) is ours]
    assert users
    with contextlib.ExitStack() as stack:
        for module in users:
            stack.enter_context(mock.patch.object(module, ours.__name__, other))
        yield


def compiled(
    work: Callable[[PyTree], PyTree],
    argument: PyTree,
    swap: Swap | None = None,
    options: dict[str, int | bool] | None = None,
) -> Job:
    jax.clear_caches()  # or the inner functions would keep the trace of the other version
    with replaced(*swap) if swap else contextlib.nullcontext():
        return partial(jax.jit(work, compiler_options=options).lower(argument).compile(), argument)


def times(ours: Job, *others: Job, rounds: int) -> list[float]:
    results = jax.tree.leaves(ours())
    sizes = np.array([np.abs(x).max() for x in results])
    # A derivative that is zero in theory, as that for t0 is, is so only to the solve's tolerance.
    zero = 1e-8 * sizes.max()
    tolerances = np.where(sizes < zero, zero, 1e-5 * sizes)
    for other in others:
        for got, expected, atol in zip(jax.tree.leaves(other()), results, tolerances, strict=True):
            np.testing.assert_allclose(got, expected, rtol=0, atol=atol)
    return seconds(ours, *others, rounds=rounds)


def value(problem: jlqgp.Problem) -> Array:
    return sum(x.sum() for x in parts(jlqgp.solve(problem, ts=[0.0], throw=False)))


SOLVE_AND_GRADIENT = {"solve": value, "gradient": jax.value_and_grad(value)}


def in_the_solve(m: int) -> list[Row]:
    problem, rows = build(each_of(draw(1, m))[0]), []
    value(problem)  # imports every module that is to be patched
    for name, work in SOLVE_AND_GRADIENT.items():
        versions = (compiled(work, problem, swap) for swap in (None, *IN_THE_SOLVE.values()))
        own, *others = times(*versions, rounds=15 if m < 50 else 5)
        ratios = {trick: t / own for trick, t in zip(IN_THE_SOLVE, others, strict=True)}
        rows.append({"states": m, "work": name, "ms": 1e3 * own, **ratios})
    return rows


def in_compiling(m: int) -> list[Row]:
    """The time to trace and compile, as the best of three."""
    problem, rows = build(each_of(draw(1, m))[0]), []
    value(problem)  # imports every module that is to be patched
    trick, swap = "kernels between products", (supported.has_large_product, lambda eqn: False)
    for name, work in SOLVE_AND_GRADIENT.items():
        versions = (partial(compiled, work, problem, s) for s in (None, swap))
        rows.append(row(trick, f"{name}, {m} states", *seconds(*versions, rounds=3)))
    return rows


def jaxs_threefry(key: tuple[Array, Array], counter: tuple[Array, Array]) -> tuple[Array, Array]:
    return tuple(threefry2x32_p.bind(*jnp.broadcast_arrays(*key, *counter)))


IN_A_SIMULATION: dict[str, Swap] = {
    "kernels": IN_THE_SOLVE["kernels"],
    "barriers": (kernels.materialised, plain.materialised),
    "unrolled Threefry": (threefry, jaxs_threefry),
}


def by_equinoxs_loop(moving: ChunkedMean, fixed: ChunkedMean) -> tuple[Array, ChunkedMean]:
    """`value_and_gradient` for a policy with no boundary term, with no tape of our own."""

    def chunk(moving: ChunkedMean, path: Array) -> Array:
        mean = eqx.combine(moving, fixed)
        end = eqxi.while_loop(
            lambda now: mean.loop.running(now),
            lambda now: mean.loop.step(now, path)[0],
            mean.loop.begin(path),
            kind="checkpointed",
            checkpoints=min(mean.steps, 64),
        )
        return mean.share(path) @ mean.score(end)

    return eqx.combine(moving, fixed).sum_over_chunks(partial(jax.value_and_grad(chunk), moving))


def row(optimisation: str, work: str, own: float, other: float) -> Row:
    names = {"optimisation": optimisation, "work": work}
    return names | {"with, ms": 1e3 * own, "without, ms": 1e3 * other, "ratio": other / own}


def in_the_line(name: str) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        file = production.init("paper", out=folder).plant
        if name != "paper":
            file.write_text(large_plant())
        plant = production.read_plant(file)
    policy, paths = production.HedgingPolicy._start(plant), 2**14 if name == "paper" else 2**10

    def costs(policy: production.Policy) -> Array:
        return production.simulate(plant, policy, key=KEY, paths=paths).cost

    gradient = jax.grad(partial(production.expected_cost, plant, key=KEY, paths=1024))
    rows, wide = [], dict([WIDE_VECTORS])
    for words, work, trick, swap in (
        (f"{paths:,} paths", costs, "unrolled Threefry", (threefry, jaxs_threefry)),
        ("a gradient on 1,024 paths", gradient, "tape", (value_and_gradient, by_equinoxs_loop)),
    ):
        versions = [(None, wide), (swap, wide), (None, None)]
        own, without, narrow = times(*(compiled(work, policy, *v) for v in versions), rounds=9)
        rows.append(row(trick, f"{name}: {words}", own, without))
        rows.append(row("wide vectors", f"{name}: {words}", own, narrow))
    return rows


def untaped_loop(
    condition: Callable[[PyTree], Array],
    body: Callable[[PyTree, PyTree, list[PyTree]], Round],
    observe: Callable[[PyTree, PyTree], PyTree],
    starts: TapedState,
    runs: PyTree,
    lookup: Lookup,
    checkpoints: int,
) -> TapedState:
    """`taped_loop` by Equinox's checkpointed loop, for runs that save nothing."""

    def once(run: PyTree, old: TapedState) -> TapedState:
        rows = [jax.tree.map(itemgetter(i), lookup.tables) for i in lookup.rows(old.carry)]
        carry, added, _, seen = body(run, old.carry, rows)
        notes = observe(*jax.lax.stop_gradient((old.notes, seen)))
        return TapedState(carry, jax.tree.map(jnp.add, old.totals, added), None, notes)

    def finish(own: tuple[TapedState, PyTree]) -> TapedState:
        start, run = own
        loop = partial(eqxi.while_loop, kind="checkpointed", checkpoints=checkpoints)
        return loop(lambda now: condition(now.carry), partial(once, run), start)

    return map_unless_one(finish, (starts, runs))


def in_a_simulation(states: int) -> list[Row]:
    v, _ = vehicle(states), jlqgp.simulate  # which loads the modules that are to be patched
    # With few slots in the solution, Equinox's loop is not held up by adding whole tables of zeros.
    policy = jlqgp.solve(v.problem(), max_steps=64)

    def cost(paths: int, policy: PyTree) -> Array:
        return simulated(v, policy, KEY, paths=paths, dt=DT, throw=False).expected_cost

    def slope(policy: jlqgp.Solution) -> Array:
        return eqx.filter_grad(partial(cost, 64))(policy).problem.cost.R2

    def by_network(_: jlqgp.Solution) -> Array:
        network = eqx.nn.MLP(states, len(v.R2), 16, 2, jnp.tanh, key=KEY)
        return cost(2400, eqx.Partial(lambda network, t, x: network(x), network))

    rows, products = [], (kernels.with_kernel_products, plain.with_kernel_products)
    for words, work, swaps in (
        ("2,400 paths under a network", by_network, {"rewritten products": products}),
        ("2,400 paths", partial(cost, 2400), IN_A_SIMULATION),
        ("a gradient on 64 paths", slope, {"tape": (taped_loop, untaped_loop)}),
    ):
        own, *others = times(
            *(compiled(work, policy, s) for s in (None, *swaps.values())), rounds=5
        )
        rows += [row(name, words, own, other) for name, other in zip(swaps, others, strict=True)]
    return rows


def _elapsed(command: str, folder: str, setting: dict[str, str]) -> float:
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "jlqgp", *command.split()],
        cwd=folder,
        env=os.environ | setting,
        stdout=subprocess.DEVNULL,
        check=True,
    )
    return time.perf_counter() - began


def in_a_command(command: str) -> Row:
    """Whole runs of the program: the best of three with a full cache."""
    with tempfile.TemporaryDirectory() as folder:
        production.init("paper", out=folder)
        run = partial(_elapsed, command, folder)
        both = {"XDG_CACHE_HOME": str(Path(folder, "ours"))}
        jaxs = {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "jaxs"))}
        jaxs["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        warm = np.min([[run(both), run(jaxs)] for _ in range(4)], axis=0)  # the first fills them
    return row("program cache", f"`{command.split()[0]}`, warm", *map(float, warm))
