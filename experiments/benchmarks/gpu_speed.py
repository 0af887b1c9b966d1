"""One kind of work on JAX's default device, against the same machine's CPU and against its peer.

`gpu_table` runs this as a process of its own. It compiles and checks the work, prints a line, and
waits for one before it times anything. With no accelerator, the CPU is compared with itself.
"""

import json
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np

from .gpu_work import KINDS, Kind, Work
from .timing import CORES, Job, Row, once, seconds

_SMALLER_ON_A_CPU = 64  # the factor by which the sizes shrink if there is no accelerator
_PEERS_BIAS = 0.01  # of its mean cost, since its jumps are of weak order 1
_PEERS_NOISE = 0.1  # of its gradient, which comes from other paths


def _on_cpu(job: Job) -> Job:
    def run() -> object:
        with jax.default_device(jax.devices("cpu")[0]):
            return jax.block_until_ready(job())

    return run


def _first_call(job: Job) -> tuple[np.ndarray, float]:
    results = []
    wait = once(lambda: results.append(np.asarray(job(), float)))
    return results[0], wait


def _difference(result: np.ndarray, expected: np.ndarray) -> float:
    return float(np.abs(result - expected).max() / np.abs(expected).max())


def _standard_errors(costs: np.ndarray, expected: np.ndarray, bias: float = 0) -> float:
    gap = np.maximum(abs(costs.mean() - expected.mean()) - bias * abs(expected.mean()), 0)
    return float(gap / np.sqrt(costs.var() / len(costs) + expected.var() / len(expected)))


def _at_equal_error(kind: Kind, size: int, result: np.ndarray, peer: Callable[..., object]) -> Job:
    """The peer at the loosest rtol, in half decades, at which it errs no more than `result`.

    The truth is the peer's own, in float64 on the CPU, for about a thousand of the members. If the
    peer cannot come as close, it gets the rtol at which it comes closest.
    """
    rows = slice(None, None, max(size // 1024, 1))
    assert isinstance(peer, partial)
    sample = jax.tree.map(lambda x: np.asarray(x, float)[rows], peer.args[0])
    with jax.enable_x64(True):
        truth = np.asarray(_on_cpu(partial(peer.func, sample, 1e-12, **peer.keywords))())
    errors = {}
    for rtol in 10 ** -np.arange(3, 11.5 if kind.is_double else 7.5, 0.5):
        errors[rtol] = _difference(np.asarray(peer(float(rtol)))[rows], truth)
        if errors[rtol] <= _difference(result[rows], truth):
            break
    return partial(peer, float(min(errors, key=errors.__getitem__)))


def _on_every_core(kind: Kind, size: int) -> Job:
    """Work that `jit` keeps to one core, as a thread for each core with its share of the size."""
    share = _on_cpu(_on_cpu(partial(kind.build, max(size // CORES, 1)))())  # pyright: ignore
    share()
    pool = ThreadPoolExecutor(CORES)
    return lambda: list(pool.map(lambda _: share(), range(CORES)))


def _agrees_with_peer(work: Work, result: np.ndarray, peers: np.ndarray) -> bool:
    if work.tolerance is None:
        return _standard_errors(result, peers, _PEERS_BIAS) <= 4
    return _difference(result, peers) <= (work.tolerance if work.has_rtol else _PEERS_NOISE)


def measure(name: str, scale: float, wait_for_turn: Callable[[], object]) -> Row:
    """The row of this kind of work, at `scale` times its usual size."""
    kind = KINDS[name]
    jax.config.update("jax_enable_x64", kind.is_double)
    device = jax.devices()[0]
    size = max(int(kind.size * scale / (_SMALLER_ON_A_CPU if device.platform == "cpu" else 1)), 1)

    def on_cpu() -> tuple[Job, np.ndarray, float]:
        job = _on_cpu(_on_cpu(partial(kind.build, size))())  # pyright: ignore[reportArgumentType]
        first = _first_call(job)
        return _on_every_core(kind, size) if kind.is_on_one_core else job, *first

    with ThreadPoolExecutor(1) as pool:  # so that the two devices compile side by side
        pending = pool.submit(on_cpu)
        work = kind.build(size)
        result, first_call = _first_call(work)
        peer = work.peer
        if peer is not None and work.has_rtol:
            peer = _at_equal_error(kind, size, result, peer)
        agrees = peer is None or _agrees_with_peer(work, result, _first_call(peer)[0])
        cpu_job, expected, cpus_first_call = pending.result()
    if work.tolerance is None:
        difference = _standard_errors(result, expected)
        shown = f"{difference:.2f} standard errors"
    else:
        difference = _difference(result, expected)
        shown = f"{difference:.1e}"
    agrees &= difference <= (work.tolerance or 4)

    wait_for_turn()
    own, cpus, peers = first_call, cpus_first_call, None
    if not kind.is_long:
        own, *others = seconds(work, *filter(None, [peer]), rounds=3)
        peers = next(iter(others), None)
        (cpus,) = seconds(cpu_job, rounds=1)
    return {
        "work": kind.title.format(size),
        "device": device.device_kind,
        "precision": "float64" if kind.is_double else "float32",
        "difference": shown,
        "agrees": "yes" if agrees else "NO",
        "first call, s": first_call,
        "ms": 1e3 * own,
        f"× {CORES} cores": cpus / own,
        "× the peer": "" if peers is None else peers / own,
    }


def _wait_for_turn() -> None:
    print(flush=True)
    sys.stdin.readline()


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], float(sys.argv[2]), _wait_for_turn)), flush=True)
