"""An `OptimizedPolicy` as a document, and back."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jlqgp._common.arrays import as_array, float_dtype
from jlqgp._optimize.law import FeedbackLaw, Network
from jlqgp._optimize.result import OptimizedPolicy, PathBands
from jlqgp._problem.coefficients import Piecewise, StateDependent, TimeVarying, is_varying
from jlqgp._problem.horizon import time_slack
from jlqgp._problem.problem import Problem
from jlqgp._simulation.bounds import Bounds, BoundsInput, as_bounds
from jlqgp._solvers.solution import Solution

from .archive import Document
from .solutions import coefficient_from, solution_document, table_document
from .times import advance, advance_breaks, is_coarser, restore_solution

_METRICS = ("cost", "standard_error", "frozen_cost")
_LAYERS = ("first", "first_bias", "second", "second_bias", "last")


class BoundsNeeded(ValueError):
    """The caller's bounds are missing or wrong. The file is sound."""


def policy_document(policy: OptimizedPolicy) -> Document:
    law, bands = policy._law, policy._bands
    document: Document = {name: getattr(policy, name) for name in _METRICS}
    document |= {"settled": bool(policy.settled), "sizes": policy._sizes}
    document["bands"] = bands and {"ts": bands.ts, "quantiles": bands.quantiles}
    if isinstance(law, Solution):
        document["solution"], bounds = solution_document(law), policy._bounds
    else:
        network, bounds = (
            law.network and {name: getattr(law.network, name) for name in _LAYERS},
            law.bounds,
        )
        document["law"] = {
            "knots": law.knots,
            "gains": law.gains,
            "coupling": law.coupling,
            "network": network,
        }
    if bounds is None or bands is None:
        return document | {"bounds": None}
    if any(isinstance(side, StateDependent | TimeVarying) for side in (bounds.lower, bounds.upper)):
        # A function cannot be stored. Some of its values can, to recognise it by.
        return document | {"bounds": {"values": _along(bounds, bands, *policy._sizes[:2])}}
    return document | {
        "bounds": {"lower": table_document(bounds.lower), "upper": table_document(bounds.upper)}
    }


def _along(bounds: Bounds, bands: PathBands, m: int, n: int) -> np.ndarray:
    """Both sides, between the times and between the quantiles of the policy's paths."""
    # Irregular fractions are unlikely to fall on a step of the function.
    ts = (bands.ts[:-1] + 0.618 * jnp.diff(bands.ts))[:, None]
    x = jnp.moveaxis(
        0.382 * bands.quantiles[:2, 1:, :m] + 0.618 * bands.quantiles[1:, :-1, :m], 0, -1
    )
    sides = jax.vmap(bounds.in_every_regime)(ts[:, 0], x)
    full = np.array([np.broadcast_to(side, (len(ts), bounds.regimes, n, 2)) for side in sides])
    return full.reshape(2, -1, n, 2)  # The regimes follow one another on the axis of times.


def policy_from(document: Document, given: BoundsInput | None) -> OptimizedPolicy:
    m, n, regimes = map(int, document["sizes"])
    bands = document["bands"] and PathBands(
        *(as_array(document["bands"][name], name) for name in ("ts", "quantiles"))
    )
    stored = document["bounds"]
    if stored is not None and is_coarser(document["bands"]["ts"]):
        stored = advance_breaks(stored, *map(float, document["bands"]["ts"][[0, -1]]))
    bounds = _bounds_from(stored, given, bands, m, n, regimes)
    if "solution" in document:
        law = _widen_horizon(restore_solution(document["solution"]))
    else:
        law, bounds = dataclasses.replace(_law_from(document["law"]), bounds=bounds), None
    cost, error, frozen = (as_array(document[name], name) for name in _METRICS)
    policy = OptimizedPolicy(
        cost,
        error,
        frozen,
        jnp.array(bool(document["settled"])),
        law,
        bounds,
        bands,
        (m, n, regimes),
    )
    if jax.eval_shape(lambda: policy(policy._horizon[0], np.zeros(m), 0)).shape != (n,):
        raise ValueError("the policy has another number of controls than its header says")
    return policy


def _widen_horizon(solution: Solution) -> Solution:
    """A policy takes its horizon from its problem, which must cover all that the solution does."""
    if solution._trajectory.rounding is None:
        return solution
    t0, tf = solution._trajectory.reach

    def widen(node: PyTree) -> PyTree:
        if isinstance(node, Problem):
            dynamics, cost = jax.tree.map(widen, (node.dynamics, node.cost), is_leaf=is_varying)
            parts = dynamics, cost, t0, tf
            return eqx.tree_at(lambda p: (p.dynamics, p.cost, p.t0, p.tf), node, parts)
        if isinstance(node, Piecewise):  # A step at an end stays there.
            is_end = [node.breaks == solution.problem.t0, node.breaks == solution.problem.tf]
            return Piecewise(jnp.select(is_end, [t0, tf], node.breaks), node.values)
        return node

    return jax.tree.map(widen, solution, is_leaf=lambda node: isinstance(node, Problem))


def _law_from(document: Document) -> FeedbackLaw:
    knots = document["knots"].astype(float_dtype())
    if is_coarser(document["knots"]):
        slack = time_slack(knots[0], knots[-1], np.float32)
        knots = np.concatenate([knots[:1] - slack, advance(knots[1:-1]), knots[-1:] + slack])
    # In a lower precision, the knots on the two sides of a break could fall together.
    for i in reversed(range(len(knots) - 1)):
        knots[i] = min(knots[i], np.nextafter(knots[i + 1], -np.inf, dtype=knots.dtype))
    arrays = jax.tree.map(lambda x: as_array(x, "a weight"), document | {"knots": knots})
    network = arrays["network"] and Network(*(arrays["network"][name] for name in _LAYERS))
    law = FeedbackLaw(arrays["knots"], arrays["gains"], network, None, arrays["coupling"])
    # A rectifier would turn a NaN into a control that is finite and wrong.
    if not all(np.isfinite(weights).all() for weights in jax.tree.leaves(law)):
        raise ValueError("a weight is not finite")
    tables = law.gains, law.coupling, network and network.first_bias
    if any(len(table) != len(knots) for table in jax.tree.leaves(tables)):
        raise ValueError("its tables do not all have a row for each time")
    return law


def _bounds_from(
    node: PyTree, given: BoundsInput | None, bands: PathBands, m: int, n: int, regimes: int
) -> Bounds | None:
    if node is None or "values" not in node:
        if given is not None:
            raise BoundsNeeded("the file holds all that it needs. Leave bounds out.")
        return node and Bounds(coefficient_from(node["lower"]), coefficient_from(node["upper"]))  # pyright: ignore
    if given is None:
        raise BoundsNeeded(
            "the policy's bounds are functions, which a file cannot hold. Pass them again, as "
            "load(path, bounds=...)."
        )
    try:
        bounds = as_bounds(given, n, bands.ts[0], bands.quantiles[1, 0, :m], regimes)
    except ValueError as error:
        raise BoundsNeeded(str(error)) from None
    assert bounds is not None
    stored = node["values"]
    size = np.abs(stored[np.isfinite(stored)]).max(initial=0)
    # A few may differ, where rounding has moved a point across a step.
    found = _along(bounds, bands, m, n)
    is_close = found.shape == stored.shape and np.isclose(found, stored, 1e-4, 1e-5 * size, True)
    if np.mean(is_close) < 0.98:
        raise BoundsNeeded(
            "these bounds differ from those that the policy was optimised for. Pass those. To clip "
            "it further, give simulate the others."
        )
    return bounds
