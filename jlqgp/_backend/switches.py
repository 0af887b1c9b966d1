"""The places where a user's function can jump, read from its jaxpr.

Such a place is a switch: a comparison, a sign, a rounding or the like, of a number that moves with
the function's arguments. That number is the switch's level, and the switch changes its label where
the level passes 0, or for a rounding any whole number. Here a function is run so that the caller
sees each level, and may overrule each label.
"""

import abc
import enum
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend import core
from jaxtyping import Array, PyTree

from jlqgp._common.arrays import safe_sqrt
from jlqgp._common.derivatives import refuse_derivative

from .jaxprs import CALLS, COMPARISONS, ROUNDINGS, body_of, is_float, open_jaxpr, run_equation

_ROUNDINGS = {*ROUNDINGS, "rem"}
# Calls that are one switch. Their insides test for the very edge, where a thrown switch is read.
_DIVISIONS = {"floor_divide", "remainder"}
_CHOICES = {"argmax", "argmin"}
_KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sort"}
_ROOTS = {"sqrt", "pow"}
_LOOPS = {"scan": "jaxpr", "while": "body_jaxpr"}
# JAX's own functions that compare numbers, and yet are continuous.
_CONTINUOUS = """_interp celu det elu expm hard_tanh hypot leaky_relu selu sinc slogdet solve
    sparse_plus""".split()  # noqa: SIM905
_MOST_LEVELS = 512  # of one choice or search, for each of its results
_DISCRETE_DRAW = (
    "A sampler or an update compares or rounds a random number, and the gradient cannot count how "
    "a parameter changes that draw. State each outcome as a jump with a rate of its own, or round "
    "the step off, as jax.nn.sigmoid does."
)


class Source(enum.IntEnum):
    """What a number moves with. The greatest source among its operands is its own."""

    NOTHING = 0
    KEY = 1  # a random draw
    TIME = 2
    STATE = 3


class Observer(abc.ABC):
    """What a caller does with the switches of a function."""

    has_kinks: bool = False  # whether a slope in the state can jump
    steps_with_state: bool = False  # whether a switch depends on more than the time
    obstacle: str | None = None  # an operation that can jump, and whose levels cannot be read

    @abc.abstractmethod
    def overrule(self, level: Array, is_rounding: bool) -> Array:
        """Take note of some levels. Return their labels, with NaN for each that is to be its own.

        A label is the whole number below the level for a rounding. Otherwise it is 1 above 0, and
        else 0.
        """


def run_observed(
    function: Callable[..., PyTree],
    arguments: Sequence[PyTree],
    sources: Sequence[Source],
    observer: Observer | None,
) -> PyTree:
    """`function(*arguments)`, whose switches go to the observer, if there is one.

    A root also gets the slope 0 at 0, in the place of infinity. So `sqrt(maximum(x, 0))` has a
    finite slope everywhere. A function with a derivative of its own is taken at its word.
    """
    closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    if not any(_needs_a_look(eqn) or _has_kink(eqn) for eqn in closed.eqns):
        results = eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(arguments))
        return jax.tree.structure(shapes).unflatten(results)
    inputs = [
        (leaf, source)
        for argument, source in zip(arguments, sources, strict=True)
        for leaf in jax.tree.leaves(argument)
    ]
    results = _call(closed, inputs, observer)
    return jax.tree.structure(shapes).unflatten(value for value, _ in results)


Tracked = tuple[Array, Source]


def _call(code: PyTree, inputs: list[Tracked], observer: Observer | None) -> list[Tracked]:
    jaxpr = open_jaxpr(code)
    inputs = [*((x, Source.NOTHING) for x in getattr(code, "consts", ())), *inputs]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(x: core.Var | core.Literal) -> Tracked:
        if isinstance(x, core.Var):
            return values[x]
        return np.asarray(x.val, x.aval.dtype), Source.NOTHING  # pyright: ignore

    # The results of absolute values and squares, and the operations that gave them.
    evens = {eqn.outvars[0]: eqn for eqn in jaxpr.eqns if _is_even(eqn)}
    for eqn in jaxpr.eqns:
        given = list(map(read, eqn.invars))
        origins = [
            evens.get(x) if isinstance(x, core.Var) and source == Source.STATE else None
            for x, (_, source) in zip(eqn.invars, given, strict=True)
        ]
        if observer is not None and _hides_sign(eqn, origins):
            observer.obstacle = "a quotient such as x / abs(x), which jnp.sign states openly,"
        if observer is not None and eqn.primitive.name in COMPARISONS and any(origins):
            side = int(origins[0] is None)
            even = origins[side]
            assert even is not None
            inner = read(even.invars[0])[0]
            results = _compare_band(eqn, side, even, inner, given[1 - side], observer)
        else:
            results = _apply(eqn, given, observer)
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(eqn: core.JaxprEqn, inputs: list[Tracked], observer: Observer | None) -> list[Tracked]:
    name = eqn.primitive.name
    operands = [value for value, _ in inputs]
    # Whole numbers cross no step, but a key's bits are what a draw is made of.
    sources = (source for x, source in inputs if is_float(x) or source == Source.KEY)
    source = max(sources, default=Source.NOTHING)
    if source and name in CALLS and not _is_switch(eqn) and _needs_a_look(eqn):
        return _call(body_of(eqn), inputs, observer)
    if source and name == "cond" and _needs_a_look(eqn):
        # On many paths both branches run anyway.
        branches = (_call(branch, inputs[1:], observer) for branch in eqn.params["branches"])
        return [
            (jax.lax.select_n(operands[0], *(value for value, _ in cases)), source)
            for cases in zip(*branches, strict=True)
        ]
    if source and name in _ROOTS and isinstance(eqn.invars[0], core.Var):
        is_root = name == "sqrt" or (operands[1] > 0) & (operands[1] < 1)
        at_zero = (operands[0] == 0) & is_root
        # The inner `where` keeps an infinite slope out of the branch that is not taken.
        (root,) = run_equation(eqn, [jnp.where(at_zero, 1, operands[0]), *operands[1:]])
        return [(jnp.where(at_zero, 0, root), source)]
    if source == Source.KEY and (_is_switch(eqn) or _is_opaque(eqn)):
        operands = [refuse_derivative(x, x, _DISCRETE_DRAW) if is_float(x) else x for x in operands]
    results = run_equation(eqn, operands)
    if source > Source.KEY and observer is not None:
        observer.has_kinks |= source == Source.STATE and _has_kink(eqn)
        if _is_switch(eqn):
            observer.steps_with_state |= source == Source.STATE
            results = [_overrule(eqn, operands, results[0], observer)]
        elif source == Source.STATE and _is_opaque(eqn):
            observer.obstacle = "a loop that compares" if name in _LOOPS else f"a {name}"
    moves = name not in ("stop_gradient", "sign", *ROUNDINGS)
    return [(x, source if moves else Source.NOTHING) for x in results]


def _compare_band(
    eqn: core.JaxprEqn,
    side: int,
    even: core.JaxprEqn,
    inner: Array,
    limit: Tracked,
    observer: Observer,
) -> list[Tracked]:
    """A comparison whose operand on this side is |inner| or its square, as one for each edge.

    As a single switch, a narrow band would have the same label at both ends of a line across it.
    """
    if even.primitive.name != "abs":
        limit = jnp.sign(limit[0]) * safe_sqrt(jnp.abs(limit[0])), limit[1]
    edges = [
        _apply(eqn, [(y, Source.STATE), limit][:: 1 - 2 * side], observer)[0][0]
        for y in (inner, -inner)
    ]
    is_inside = COMPARISONS[eqn.primitive.name] == side
    return [(edges[0] & edges[1] if is_inside else edges[0] | edges[1], Source.STATE)]


def _inner(eqn: core.JaxprEqn) -> list[core.JaxprEqn]:
    return [each for jaxpr in core.jaxprs_in_params(eqn.params) for each in jaxpr.eqns]


def _is_trusted(eqn: core.JaxprEqn) -> bool:
    """Whether it is known to be continuous, or has a derivative of its own."""
    return eqn.primitive.name.startswith("custom_") or eqn.params.get("name") in _CONTINUOUS


def _is_search(eqn: core.JaxprEqn) -> bool:
    """Whether it is `searchsorted`, which is a call or a primitive by the version of JAX."""
    name = eqn.params.get("name") or type(eqn.params.get("_prim")).__name__
    return "searchsorted" in str(name).lower() and len(eqn.invars) == 2


def _is_division(eqn: core.JaxprEqn) -> bool:
    return eqn.params.get("name") in _DIVISIONS and len(eqn.invars) == 2


def _is_even(eqn: core.JaxprEqn) -> bool:
    """Whether it is an absolute value or a square."""
    name = eqn.primitive.name
    is_square = name == "square" or (name == "integer_pow" and eqn.params["y"] == 2)
    is_square |= name == "mul" and eqn.invars[0] is eqn.invars[1]
    return (name == "abs" or is_square) and is_float(eqn.invars[0])


def _hides_sign(eqn: core.JaxprEqn, origins: list[core.JaxprEqn | None]) -> bool:
    """Whether it divides by an absolute value, or one by its own argument."""
    if eqn.primitive.name != "div":
        return False
    above, below = (x if x and x.primitive.name == "abs" else None for x in origins)
    return below is not None or (above is not None and above.invars[0] is eqn.invars[1])


def _is_switch(eqn: core.JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name == "convert_element_type":
        is_whole = jnp.issubdtype(eqn.params["new_dtype"], jnp.integer)
        return is_whole and is_float(eqn.invars[0])
    is_listed = name in (*COMPARISONS, *_ROUNDINGS, *_CHOICES, "sign")
    is_listed |= _is_search(eqn) or _is_division(eqn)
    return is_listed and any(map(is_float, eqn.invars))


def _can_jump(eqn: core.JaxprEqn) -> bool:
    if _is_trusted(eqn):
        return False
    return _is_switch(eqn) or _is_opaque(eqn) or any(map(_can_jump, _inner(eqn)))


def _is_opaque(eqn: core.JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name in _LOOPS:  # The test that ends a loop is taken to be one of convergence.
        body = eqn.params[_LOOPS[name]]
        return any(map(_can_jump, body.eqns))
    return (name == "sort" and len(eqn.outvars) > 1) or name == "top_k"


def _has_kink(eqn: core.JaxprEqn) -> bool:
    is_own = eqn.primitive.name in _KINKS or _is_switch(eqn)
    return (is_own and any(map(is_float, eqn.invars))) or any(map(_has_kink, _inner(eqn)))


def _needs_a_look(eqn: core.JaxprEqn) -> bool:
    def has_root(eqn: core.JaxprEqn) -> bool:
        return eqn.primitive.name in _ROOTS or any(map(has_root, _inner(eqn)))

    return not _is_trusted(eqn) and (_can_jump(eqn) or has_root(eqn))


def _overrule(eqn: core.JaxprEqn, operands: list[Array], own: Array, observer: Observer) -> Array:
    """The switch's result: its `own`, except where the observer gives it a label."""
    name = eqn.primitive.name
    x = operands[0]
    if name in _CHOICES:
        return _overrule_choice(eqn, x, own, observer)
    if _is_search(eqn):
        return _overrule_search(x, operands[1], own, observer)
    if name in COMPARISONS:
        label = observer.overrule(jnp.broadcast_to(x - operands[1], own.shape), False)
        result = label == COMPARISONS[name]
    elif _is_division(eqn):
        label = observer.overrule(x / operands[1], True)
        is_quotient = eqn.params["name"] == "floor_divide"
        result = label if is_quotient else x - operands[1] * jnp.nan_to_num(label)
    elif name == "sign":
        label = observer.overrule(x, False)
        result = 2 * label - 1
    else:
        level = x / operands[1] if name == "rem" else x + 0.5 * (name == "round")
        label = observer.overrule(level, True)
        toward_zero = label + (label < 0)
        result = {"floor": label, "round": label, "ceil": label + 1}.get(name, toward_zero)
        result = x - operands[1] * jnp.nan_to_num(result) if name == "rem" else result
    return jnp.where(jnp.isnan(label), own, result.astype(own.dtype))


def _overrule_search(table: Array, query: Array, own: Array, observer: Observer) -> Array:
    """The same for `searchsorted`, which has a switch at each entry of its table."""
    if len(table) > _MOST_LEVELS:
        observer.obstacle = f"a search among {len(table):,} numbers"
        return own
    is_above, is_own = _overrule_each(jnp.asarray(query)[..., None] - table, observer)
    return jnp.where(is_own, own, is_above.sum(axis=-1, dtype=own.dtype))


def _overrule_choice(eqn: core.JaxprEqn, x: Array, own: Array, observer: Observer) -> Array:
    """The same for `argmax` or `argmin`, as a tournament with a switch for each pair."""
    entries = jnp.moveaxis(x if eqn.primitive.name == "argmax" else -x, eqn.params["axes"][0], -1)
    count = entries.shape[-1]
    if count * (count - 1) > 2 * _MOST_LEVELS:
        observer.obstacle = f"an {eqn.primitive.name} of {count} numbers"
        return own
    earlier, later = np.triu_indices(count, 1)
    is_above, is_own = _overrule_each(entries[..., later] - entries[..., earlier], observer)
    wins = jax.nn.one_hot(jnp.where(is_above, later, earlier), count).sum(axis=-2)
    return jnp.where(is_own, own, jnp.argmax(wins, axis=-1).astype(own.dtype))


def _overrule_each(levels: Array, observer: Observer) -> tuple[Array, Array]:
    """Whether each level counts as above 0, and whether none along the last axis is overruled."""
    labels = observer.overrule(levels, False)
    return jnp.where(jnp.isnan(labels), levels > 0, labels == 1), jnp.isnan(labels).all(axis=-1)
