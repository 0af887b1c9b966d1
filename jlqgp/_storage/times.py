"""The times of a result that was saved in float32, when it is loaded in float64.

Its 0.1 is 0.10000000149, which float64 would tell from the 0.1 that a user then writes. So times
get back the simple values that they were most likely given, and are still compared with float32's
tolerance, in case that guess is wrong.
"""

import dataclasses
from fractions import Fraction

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jlqgp._common.arrays import float_dtype
from jlqgp._ode.sampled import SampledOutput
from jlqgp._ode.trajectory import Trajectory
from jlqgp._problem.horizon import time_slack
from jlqgp._solvers.solution import Solution

from .archive import Document
from .solutions import solution_from

Times = Float[np.ndarray, " times"]


def is_coarser(stored: np.ndarray) -> bool:
    """Whether the array was saved in a lower precision than the present one."""
    return stored.dtype == np.float32 and float_dtype() == np.float64


def restore_solution(document: Document) -> Solution:
    """The solution, which can be read at every time at which it could before it was saved."""
    if not is_coarser(document["values"]):
        return solution_from(document)
    t0 = _restore(document["t0"])
    tf = _restore(document["tf"])
    document = advance_breaks(document, t0, tf) | {"t0": t0, "tf": tf}
    if "ts" in document:
        document["ts"] = np.array([_restore(t) for t in document["ts"]])
    if "hold" in document:
        # A sample that came a little late would leave the last one's control in force at its time.
        document["hold"] = _find_simple(document["hold"]) or advance(document["hold"])
    slack = jnp.asarray(time_slack(np.array(t0), np.array(tf), np.float32))

    def loosen(node: PyTree) -> PyTree:
        if not isinstance(node, Trajectory):
            return node
        if isinstance(node.output, SampledOutput):
            between = jnp.minimum(slack, node.output.samples.hold / 4)
            node = eqx.tree_at(lambda x: x.output.samples.slack, node, between)
        return dataclasses.replace(node, rounding=slack)

    solution = solution_from(document)
    return jax.tree.map(loosen, solution, is_leaf=lambda node: isinstance(node, Trajectory))


def advance(times: Times) -> Times:
    """The earliest times that float32 rounds to these."""
    times = np.asarray(times, np.float32)
    before = np.where(times == 0, 0, np.nextafter(times, np.float32(-np.inf)))
    return (times.astype(float) + before) / 2


def advance_breaks(node: PyTree, t0: float, tf: float) -> PyTree:
    """A document whose coefficients have stepped by any time that float32 rounds to a break."""
    if isinstance(node, list):
        return [advance_breaks(item, t0, tf) for item in node]
    if not isinstance(node, dict):
        return node

    def move(breaks: Times) -> Times:
        # A break at an end must not bring a sliver of another piece into the horizon.
        is_end = [breaks == np.float32(t0), breaks == np.float32(tf)]
        return np.select(is_end, [t0, tf], advance(breaks))

    return {
        name: move(value) if name in ("breaks", "edges") else advance_breaks(value, t0, tf)
        for name, value in node.items()
    }


def _restore(time: float) -> float:
    return _find_simple(time) or float(str(np.float32(time)))


def _find_simple(time: float) -> float | None:
    """A short decimal, or a fraction such as 1/60, that float32 rounds to this time."""
    exact = float(time)
    guesses = float(f"{exact:.6g}"), float(Fraction(exact).limit_denominator(3600))
    return next((guess for guess in guesses if np.float32(guess) == np.float32(exact)), None)
