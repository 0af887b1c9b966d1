"""The operations by which a function of time can jump or have a kink, read from its jaxpr.

Such a switch has a level, an integer that changes just where it switches, and a gap, a smooth
quantity that always has the same value there. For `t > a` they are the truth value and `t - a`.
The same reading gathers the profiles of `time_pulses`, by which it can have a smooth pulse.
"""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from jlqgp._common.arrays import float_dtype

from .jaxprs import CALLS, COMPARISONS, ROUNDINGS, body_of, is_float, open_jaxpr, run_equation
from .smooth_scope import is_marked_smooth
from .time_pulses import CURVED, SLOPED, SOFT_KINKS, can_pulse, find_motion, read_profile

# What a value depends on, as bits. A switch counts only if time is its sole cause.
FIXED, TIME, STATE = 0, 1, 2
CLOCK = TIME | SLOPED  # the time itself

_COMPARISONS = {*COMPARISONS, "lt_to", "le_to"}
_ROUNDINGS = {*ROUNDINGS, "sign"}
_OTHERS = {"abs", "max", "min", "clamp", "rem", "reduce_max", "reduce_min", "atan2"}
# These take a float to an integer, but only at single instants, which no integral sees.
_INSTANTS = {"eq", "ne", "eq_to", "is_finite"}
_CALLS = {*CALLS, "pjit", "checkpoint", "custom_jvp_call", "custom_vjp_call"}
_REPEATING = {*ROUNDINGS, "rem", "sin", "cos", "tan", "while"}


class TimeSwitches(NamedTuple):
    """Switches at one time, in the order in which the function computes them."""

    levels: Int[Array, " switches"]
    gaps: Float[Array, " switches"]
    # Where no gap is known, the one that is given merely depends on all that the true one may.
    is_opaque: Bool[Array, "#switches"] | bool = False
    profiles: Float[Array | np.ndarray, " profiles"] = np.zeros(0, np.float32)
    drivers: Float[Array | np.ndarray, " profiles"] = np.zeros(0, np.float32)


class Outline(NamedTuple):
    """What a jaxpr tells without being run."""

    causes: list[int]  # of its results
    switches: int  # about how many there are
    largest: int  # the entries of the largest array that it works on
    longest: int  # the longest axis of any, which may be that of a table that it steps through
    may_repeat: bool  # whether a switch may come round again and again
    profiles: int = 0  # about how many there are

    def repeat(self, count: int) -> "Outline":
        """The outline of so many runs."""
        return self._replace(switches=self.switches * count, profiles=self.profiles * count)


def outline_jaxpr(jaxpr: core.Jaxpr, causes: Sequence[int]) -> Outline:
    """Outline a jaxpr whose arguments have these causes."""
    known = dict(zip(jaxpr.invars, causes, strict=True))
    parts = [Outline([], 0, 1, 1, False)]
    for eqn in jaxpr.eqns:
        parts.append(_outline_equation(eqn, _causes_of(eqn.invars, known)))
        known.update(zip(eqn.outvars, parts[-1].causes, strict=True))
    return _join_outlines(_causes_of(jaxpr.outvars, known), parts)


def read_switches(
    jaxpr: core.Jaxpr, causes: Sequence[int], args: Sequence[PyTree]
) -> tuple[list[Array], TimeSwitches]:
    """Run a jaxpr, or a closed one, and give its results and its switches."""
    constants = getattr(jaxpr, "consts", ())
    jaxpr = open_jaxpr(jaxpr)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))
    known = dict(zip(jaxpr.invars, causes, strict=True))
    found = []

    def read(atoms: Sequence[PyTree]) -> list[Array]:
        return [x.val if isinstance(x, core.Literal) else values[x] for x in atoms]  # pyright: ignore

    for eqn in jaxpr.eqns:
        given = _causes_of(eqn.invars, known)
        outline = _outline_equation(eqn, given)
        if outline.switches or outline.profiles:
            results, switches = _read_equation(eqn, given, read(eqn.invars))
            found.append(switches)
        else:
            results = run_equation(eqn, read(eqn.invars))
        values.update(zip(eqn.outvars, results, strict=True))
        known.update(zip(eqn.outvars, outline.causes, strict=True))
    return read(jaxpr.outvars), _join_switches(found)


def hash_levels(levels: Int[Array, " switches"]) -> UInt32[Array, ""]:
    """One number that changes with any level, but for a chance of about one in 4 billion."""
    factors = np.random.default_rng(0).integers(2**32, size=len(levels), dtype=np.uint32) | 1
    return jnp.sum(levels.astype(jnp.uint32) * factors, dtype=jnp.uint32)


def _causes_of(atoms: Sequence[PyTree], known: dict[core.Var, int]) -> list[int]:
    return [FIXED if isinstance(x, core.Literal) else known.get(x, FIXED) for x in atoms]


def _join_outlines(causes: list[int], parts: Sequence[Outline]) -> Outline:
    _, switches, largest, longest, may_repeat, profiles = zip(*parts, strict=True)
    return Outline(
        causes, sum(switches), max(largest), max(longest), any(may_repeat), sum(profiles)
    )


def _join_switches(parts: Sequence[TimeSwitches]) -> TimeSwitches:
    rows = [(*jnp.broadcast_arrays(*part[:3]), *jnp.broadcast_arrays(*part[3:])) for part in parts]

    def join(field: int, dtype: DTypeLike) -> Array:
        pieces = [row[field].ravel().astype(dtype) for row in rows]
        return jnp.concatenate([jnp.zeros(0, dtype), *pieces])

    real = float_dtype()
    return TimeSwitches(*map(join, range(5), (jnp.int32, real, bool, real, real)))


def _of_profiles(profiles: Array, drivers: Array) -> TimeSwitches:
    nothing = jnp.zeros(0)
    return TimeSwitches(nothing, nothing, False, profiles, jax.lax.stop_gradient(drivers))


def _is_whole(atom: PyTree) -> bool:
    kinds = jnp.integer, jnp.bool_
    return hasattr(atom.aval, "dtype") and any(jnp.issubdtype(atom.aval.dtype, k) for k in kinds)


def _scan_counts(eqn: core.JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "num_consts" in eqn.params:
        return eqn.params["num_consts"], eqn.params["num_carry"]
    constants, carried, _ = eqn.params["ft_in"].unpack()
    return len(constants), len(carried)


def _settle_causes(body: PyTree, causes: Sequence[int], first: int, count: int) -> list[int]:
    """The causes of a loop body's arguments in any round. It carries `count` from `first` on."""
    causes = list(causes)
    carried = slice(first, first + count)
    while True:
        results = outline_jaxpr(open_jaxpr(body), causes).causes
        grown = list(map(operator.or_, causes[carried], results))
        if grown == causes[carried]:
            return causes
        causes[carried] = grown


def _while_causes(eqn: core.JaxprEqn, causes: Sequence[int]) -> tuple[list[int], list[int]]:
    """The causes of the arguments of a while loop's condition, and of its body."""
    own = eqn.params["cond_nconsts"]
    first = eqn.params["body_nconsts"]
    in_body = _settle_causes(eqn.params["body_jaxpr"], causes[own:], first, len(eqn.outvars))
    return [*causes[:own], *in_body[first:]], in_body


def _outline_equation(eqn: core.JaxprEqn, causes: Sequence[int]) -> Outline:
    name = eqn.primitive.name
    cause = functools.reduce(operator.or_, causes, FIXED) & (TIME | STATE)
    if not cause & TIME:
        return Outline([cause] * len(eqn.outvars), 0, 1, 1, False)
    if is_marked_smooth(eqn):
        return Outline([cause | SLOPED | CURVED] * len(eqn.outvars), 0, 1, 1, False)
    if name in _CALLS and not _is_soft_kink(eqn):
        return outline_jaxpr(open_jaxpr(body_of(eqn)), causes)
    if name == "cond":
        parts = [outline_jaxpr(open_jaxpr(branch), causes[1:]) for branch in eqn.params["branches"]]
        columns = zip(*(part.causes for part in parts), strict=True)
        return _join_outlines(
            [functools.reduce(operator.or_, c, causes[0]) for c in columns], parts
        )
    if name == "scan":
        body = eqn.params["jaxpr"]
        outline = outline_jaxpr(open_jaxpr(body), _settle_causes(body, causes, *_scan_counts(eqn)))
        return outline.repeat(eqn.params["length"])
    if name == "while":
        jaxprs = open_jaxpr(eqn.params["cond_jaxpr"]), open_jaxpr(eqn.params["body_jaxpr"])
        parts = list(map(outline_jaxpr, jaxprs, _while_causes(eqn, causes)))
        results = [cause | SLOPED | CURVED] * len(eqn.outvars)
        return _join_outlines(results, parts)._replace(may_repeat=True)
    results = [cause | find_motion(eqn, causes)] * len(eqn.outvars)
    shapes = [getattr(x.aval, "shape", ()) for x in (*eqn.invars, *eqn.outvars)]
    size = max(map(math.prod, shapes))
    is_smooth_input = any(c and is_float(x) for c, x in zip(causes, eqn.invars, strict=True))
    is_cast = name not in _INSTANTS and any(map(_is_whole, eqn.outvars))
    is_switch = cause == TIME and is_smooth_input and (is_cast or name in _ROUNDINGS | _OTHERS)
    may_repeat = name in _REPEATING or (is_switch and is_cast and name not in _COMPARISONS)
    longest = max(itertools.chain([1], *shapes))
    has_profile = cause == TIME and can_pulse(eqn, causes)
    return Outline(results, size * is_switch, size, longest, may_repeat, size * has_profile)


def _is_soft_kink(eqn: core.JaxprEqn) -> bool:
    return eqn.params.get("name") in SOFT_KINKS


def _read_equation(
    eqn: core.JaxprEqn, causes: Sequence[int], args: Sequence[Array]
) -> tuple[list[Array], TimeSwitches]:
    name = eqn.primitive.name
    if name in _CALLS and not _is_soft_kink(eqn):
        return read_switches(body_of(eqn), causes, args)
    if name in ("cond", "scan", "while"):
        read = {"cond": _read_cond, "scan": _read_scan, "while": _read_while}[name]
        return read(eqn, causes, args)
    results = run_equation(eqn, args)
    operands = [jnp.asarray(x) for x in args]
    found = [TimeSwitches(*pair) for pair in _levels_and_gaps(eqn, operands, results)]
    if not found:
        whole = [y for y, atom in zip(results, eqn.outvars, strict=True) if _is_whole(atom)]
        found = [TimeSwitches(y, _sum_floats(args), True) for y in whole]
    if can_pulse(eqn, causes):
        found.append(_of_profiles(*read_profile(eqn, operands, results[0])))
    return results, _join_switches(found)


def _levels_and_gaps(
    eqn: core.JaxprEqn, args: list[Array], results: list[Array]
) -> list[tuple[Array, Array]]:
    name = eqn.primitive.name
    x = args[0]
    if name in _COMPARISONS:
        return [(results[0], x - args[1])]
    if name in _ROUNDINGS or name == "convert_element_type":
        # The sign is 0 for an instant, which must not count as a piece.
        return [(x >= 0 if name == "sign" else results[0], x)]
    if name in ("abs", "atan2"):
        return [(x >= 0, x)]
    if name in ("max", "min", "clamp"):
        return [(a >= b, a - b) for a, b in itertools.pairwise(args)]
    if name == "rem":  # The quotient itself could round across a whole number.
        return [(jnp.round((x - results[0]) / args[1]), x / args[1])]
    if name in ("reduce_max", "reduce_min", "argmax", "argmin"):
        return [_read_extreme(x if name.endswith("max") else -x, tuple(eqn.params["axes"]))]
    if type(eqn.params.get("_prim")).__name__ == "SearchSorted" and x.ndim == 1:
        # The nearest entry of the table is the one that is being passed.
        sides = args[1] - x[jnp.maximum(results[0] - 1, 0)], args[1] - x[results[0]]
        return [(results[0], jnp.where(jnp.abs(sides[0]) < jnp.abs(sides[1]), *sides))]
    return []


def _read_extreme(x: Array, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """Which entry is the greatest, and its lead over the next."""
    x = jnp.moveaxis(x, axes, range(len(axes)))
    x = jax.lax.collapse(x, 0, len(axes))
    best = jnp.argmax(x, axis=0)
    is_best = jax.lax.broadcasted_iota(best.dtype, x.shape, 0) == best[None]
    return best, jnp.sum(x, axis=0, where=is_best) - jnp.max(
        jnp.where(is_best, -jnp.inf, x), axis=0
    )


def _sum_floats(args: Sequence[Array]) -> Float[Array, ""]:
    return sum((jnp.sum(x) for x in args if eqx.is_inexact_array(x)), jnp.zeros(()))


def _read_cond(
    eqn: core.JaxprEqn, causes: Sequence[int], args: Sequence[Array]
) -> tuple[list[Array], TimeSwitches]:
    index, *operands = args
    found = []
    for i, branch in enumerate(eqn.params["branches"]):
        # If the state chooses the branch, then some path may take any of them.
        is_taken = (index == i) | bool(causes[0] & STATE)
        # A branch that is not taken may have no finite derivative.
        guarded = [jnp.where(is_taken, x, jax.lax.stop_gradient(x)) for x in operands]
        own = read_switches(branch, causes[1:], guarded)[1]
        found.append(own._replace(levels=jnp.where(is_taken, own.levels, 0)))
    return run_equation(eqn, args), _join_switches(found)


def _read_scan(
    eqn: core.JaxprEqn, causes: Sequence[int], args: Sequence[Array]
) -> tuple[list[Array], TimeSwitches]:
    first, count = _scan_counts(eqn)
    causes = _settle_causes(eqn.params["jaxpr"], causes, first, count)

    def advance(carry: list[Array], row: list[Array]) -> tuple[list[Array], PyTree]:
        results, found = read_switches(eqn.params["jaxpr"], causes, [*args[:first], *carry, *row])
        return results[:count], (results[count:], found)

    is_reversed = eqn.params["reverse"]
    carry, (rows, found) = jax.lax.scan(
        advance,
        list(args[first : first + count]),
        list(args[first + count :]),
        length=eqn.params["length"],
        reverse=is_reversed,
    )
    in_order = jax.tree.map(lambda x: x[::-1], found) if is_reversed else found
    return [*carry, *rows], _join_switches([in_order])


def _read_while(
    eqn: core.JaxprEqn, causes: Sequence[int], args: Sequence[Array]
) -> tuple[list[Array], TimeSwitches]:
    """The rounds are countless, so their levels become one hash, which has no gap.

    The loop's results stand for the profiles within it.
    """
    own = eqn.params["cond_nconsts"]
    first = own + eqn.params["body_nconsts"]
    in_condition, in_body = _while_causes(eqn, causes)
    gap = _sum_floats(args)
    # Reverse mode cannot pass through such a loop.
    args = jax.lax.stop_gradient(list(args))

    def test(carry: list[Array]) -> tuple[list[Array], TimeSwitches]:
        return read_switches(eqn.params["cond_jaxpr"], in_condition, [*args[:own], *carry])

    def advance(old: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        carry, found = read_switches(eqn.params["body_jaxpr"], in_body, [*args[own:first], *old[0]])
        levels = _join_switches([found, test(old[0])[1]]).levels
        return carry, old[1] * np.uint32(2654435761) + hash_levels(levels)

    start = list(args[first:]), jnp.zeros((), jnp.uint32)
    carry, level = jax.lax.while_loop(lambda now: test(now[0])[0][0], advance, start)
    found = [TimeSwitches(level, gap, True)]
    if _outline_equation(eqn, causes).profiles:
        found += [_of_profiles(x, jnp.full_like(x, jnp.nan)) for x in carry if is_float(x)]
    return carry, _join_switches(found)
