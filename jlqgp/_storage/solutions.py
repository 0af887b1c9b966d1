"""A `Solution` and its problem as a document, and back."""

import math
from collections.abc import Callable
from typing import NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jlqgp._common.arrays import as_array
from jlqgp._equations.centre import Centre
from jlqgp._equations.track import Track
from jlqgp._ode.dense import NODES, DenseOutput
from jlqgp._ode.sampled import SampledOutput
from jlqgp._ode.trajectory import Trajectory
from jlqgp._problem.channels import AdditiveJump, AffineJump, AffineNoise, ControlJump, StateJump
from jlqgp._problem.coefficients import (
    Coefficient,
    Interpolated,
    Piecewise,
    Varying,
    interpolated,
    piecewise,
    time_varying,
)
from jlqgp._problem.cost import FINAL_WEIGHTS, Cost
from jlqgp._problem.dynamics import Dynamics
from jlqgp._problem.fields import declarations
from jlqgp._problem.horizon import clamp_inside
from jlqgp._problem.problem import Problem
from jlqgp._problem.regimes import AnyProblem, Regimes, normalise, regimes_of, sizes_of
from jlqgp._problem.samples import SampleTimes
from jlqgp._solvers.solution import Solution

from .archive import Document
from .tabulate import from_pieces, tabulated

_JUMPS = {kind.__name__: kind for kind in (StateJump, ControlJump, AdditiveJump, AffineJump)}


def solution_document(solution: Solution) -> Document:
    """It holds the steps that were taken, without the solver's unused slots and padding."""
    solution = solution._in_steps()
    trajectory, problem = solution._trajectory, solution.problem
    t0, tf, output = float(problem.t0), float(problem.tf), trajectory.output
    if isinstance(output, DenseOutput):
        used, z = int(output.last) + 1, trajectory.shape[-1]
        samples = np.asarray(output.samples[:used, :, : math.prod(output.shape)])
        values = samples.reshape(used, len(NODES), *output.shape)[..., -z:, -z:]
        document: Document = {"ends": np.asarray(output.ends[: used + 1]), "values": values}
        seen = tf - document["ends"]
    elif isinstance(output, SampledOutput):
        document, seen = {"values": _at_samples(trajectory)}, np.zeros(0)
    else:
        document, seen = {"ts": trajectory.ts, "values": output}, np.asarray(trajectory.ts)
    if (gains := solution._gains) is not None:
        document |= {
            "hold": solution.hold,
            "gains": _at_samples(gains) if gains.ts is None else gains.output,
        }

    def coefficient(name: str, c: Coefficient | None) -> PyTree:
        if not isinstance(c, Varying) or isinstance(c, Piecewise | Interpolated):
            return table_document(c)
        if name in FINAL_WEIGHTS:
            return c(clamp_inside(problem.tf, problem.t0, problem.tf))
        # The solver's own steps show where it met a pulse. No edge may fall just beside a break.
        breaks = np.concatenate([[t0, tf], np.clip(np.asarray(c.breaks), t0, tf)])
        others = np.append(seen, np.linspace(t0, tf, 17)).astype(c.breaks.dtype)
        is_clear = np.abs(others[:, None] - breaks).min(axis=1) > 1e-4 * (tf - t0)
        edges, samples = tabulated(c, np.unique(np.append(breaks, others[is_clear])), name)
        return {"kind": "polynomials", "breaks": c.breaks, "edges": edges, "values": samples}

    document |= {"steps": int(solution.steps), "throw": solution._throw, "t0": t0, "tf": tf}
    document["centre"] = trajectory.centre and _centre_document(trajectory.centre)
    document["problems"] = [
        _problem_document(member, coefficient) for member in regimes_of(problem)
    ]
    document["generator"] = coefficient("generator", getattr(problem, "generator", None))
    return document


def _centre_document(centre: Centre) -> Document:
    track = centre.track and {"points": centre.track.points, "pace": centre.track.pace}
    return {
        "x": centre.x,
        "u": centre.u if centre.has_control else None,
        "track": track,
        "doubt": centre.doubt,
    }


def _centre_from(document: Document, problem: AnyProblem) -> Centre:
    m, n = sizes_of(problem)
    has_control = document["u"] is not None
    x = as_array(document["x"].reshape(m), "the centre")
    u = as_array(document["u"].reshape(n) if has_control else np.zeros(n), "the centre")
    if (track := document["track"]) is not None:
        points = as_array(track["points"].reshape(-1, m), "the centre")
        track = Track(points, problem.t0, as_array(track["pace"].reshape(()), "the centre"))
    if (doubt := document["doubt"]) is not None:
        doubt = as_array(doubt.reshape(len(regimes_of(problem)), -1), "the centre")
    return Centre(x, u, track, has_control, doubt)


def _at_samples(trajectory: Trajectory) -> np.ndarray:
    assert isinstance(trajectory.output, SampledOutput)
    return np.asarray(trajectory.output.values)[: int(trajectory.output.samples.count) + 1]


def table_document(c: Coefficient | None) -> PyTree:
    """A coefficient that is no function."""
    if not isinstance(c, Piecewise | Interpolated):
        return c
    return {
        "kind": "piecewise" if isinstance(c, Piecewise) else "interpolated",
        "breaks": c.breaks,
        "values": c.values,
    }


def _problem_document(
    problem: Problem, coefficient: Callable[[str, Coefficient | None], PyTree]
) -> Document:
    def fields(module: eqx.Module) -> Document:
        return {
            name: coefficient(name, getattr(module, name)) for name in declarations(type(module))
        }

    jumps = [
        {
            "kind": next(name for name, kind in _JUMPS.items() if isinstance(jump, kind)),
            "has_sampler": jump.sampler is not None,
            "coefficients": fields(jump),
        }
        for jump in problem.dynamics.jumps
    ]
    return {
        "dynamics": fields(problem.dynamics),
        "jumps": jumps,
        "noises": [fields(noise) for noise in problem.dynamics.noises],
        "cost": fields(problem.cost),
    }


def solution_from(document: Document) -> Solution:
    problems = [
        _problem_from(member, document["t0"], document["tf"]) for member in document["problems"]
    ]
    generator = coefficient_from(document["generator"])
    problem: AnyProblem = (
        problems[0] if generator is None else normalise(Regimes(problems, generator))
    )
    (m, n), regimes = sizes_of(problem), () if generator is None else (len(problems),)
    ts, hold = (
        as_array(document[name], name) if name in document else None for name in ("ts", "hold")
    )
    counts = jnp.int32(0), problem.t0, jnp.asarray(int(document["steps"]), int)
    # Format 1 has no centre: its matrices are about 0, which is what None stands for.
    stored = document.get("centre")
    centre = None if stored is None else _centre_from(stored, problem)

    def trajectory(name: str, shape: tuple[int, ...], about: Centre | None) -> Trajectory:
        if ts is not None:
            output = as_array(document[name].reshape(len(ts), *shape), name)
        elif hold is not None:
            output = _sampled_from(
                document[name].reshape(-1, *shape), problem, hold, name == "values"
            )
        else:
            output = _dense_from(document["ends"], document[name], shape)
        return Trajectory(output, ts, problem.t0, problem.tf, *counts, shape, True, centre=about)

    values = trajectory("values", (*regimes, m + 1, m + 1), centre)
    still = centre and centre.without_track()
    gains = None if hold is None else trajectory("gains", (*regimes, n, m + 1), still)
    return Solution(values, bool(document["throw"]), problem, hold, gains)


def _spare_slots(used: int) -> int:
    """A few spare slots let files of about the same length share their compiled code."""
    return (1 << (used - 1).bit_length()) - used


def _dense_from(ends: np.ndarray, values: np.ndarray, shape: tuple[int, ...]) -> DenseOutput:
    used, spare = len(ends) - 1, _spare_slots(len(ends) - 1)
    samples = np.pad(
        values.reshape(used, len(NODES), math.prod(shape)), ((0, spare), (0, 0), (0, 0))
    )
    return DenseOutput(
        as_array(np.append(ends, [np.inf] * spare), "ends"), as_array(samples, "values"), shape
    )


def _sampled_from(
    values: np.ndarray, problem: AnyProblem, hold: Array, is_strict: bool
) -> SampledOutput:
    # In another precision, rounding could give the same horizon one sample more or less.
    samples = eqx.tree_at(
        lambda s: s.count, SampleTimes(problem.t0, problem.tf, hold), jnp.int32(len(values) - 1)
    )
    rows = np.concatenate([values, np.zeros((_spare_slots(len(values)), *values.shape[1:]))])
    return SampledOutput(samples, as_array(rows, "values"), None, is_strict)


def coefficient_from(node: PyTree) -> Coefficient | None:
    if not isinstance(node, dict):
        return None if node is None else as_array(node, "a coefficient")
    if node["kind"] == "polynomials":
        pieces = (as_array(node[name], name) for name in ("edges", "values"))
        return time_varying(eqx.Partial(from_pieces, *pieces), breaks=node["breaks"])
    return {"piecewise": piecewise, "interpolated": interpolated}[node["kind"]](
        node["breaks"], node["values"]
    )


def _problem_from(document: Document, t0: float, tf: float) -> Problem:
    def fields(nodes: Document) -> PyTree:
        return {name: coefficient_from(node) for name, node in nodes.items()}

    jumps = [
        _JUMPS[jump["kind"]](
            **fields(jump["coefficients"]), sampler=_lost_sampler if jump["has_sampler"] else None
        )
        for jump in document["jumps"]
    ]
    noises = [AffineNoise(**fields(noise)) for noise in document.get("noises", [])]
    dynamics = Dynamics(**fields(document["dynamics"]), jumps=jumps, noises=noises)
    return Problem(dynamics, Cost.tracking(**fields(document["cost"])), tf, t0)


def _lost_sampler(*_: Array) -> NoReturn:
    """Gaussian marks in the place of the user's would give wrong paths in silence."""
    raise ValueError(
        "A jump of this loaded problem had a sampler, which a file cannot hold. Simulate your own "
        "problem, with the loaded solution as its policy."
    )
