"""Telling whether two traces compute the same, which JAX has no way of asking.

This reads the inside of a jaxpr. Whatever it does not understand counts as different, so a change
in JAX can cost a compilation, but cannot give a wrong result.
"""

import hashlib
import types
import weakref
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# The parameters of custom derivatives that hold Python functions, which are new in every trace.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


class _Nested:
    """The fingerprint of one jaxpr. It is hashed once, however often the jaxpr is called."""

    def __init__(self, parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Nested) and self._parts == other._parts


# An inner `jit` gives the same jaxpr in every trace, and may be large.
_KNOWN: weakref.WeakKeyDictionary[core.Jaxpr, _Nested] = weakref.WeakKeyDictionary()
_HAS_RULES: weakref.WeakKeyDictionary[core.Jaxpr, bool] = weakref.WeakKeyDictionary()


def fingerprint(value: object) -> Hashable:
    """A key that is equal for equal jaxprs, arrays and plain values, and for lists of them."""
    try:
        return _of(value)
    except (AttributeError, KeyError, TypeError, ValueError, RuntimeError):
        return object()


def without_constants(closed: core.ClosedJaxpr) -> core.Jaxpr:
    """The trace as a jaxpr that takes its constants first, and holds on to none of them."""
    whole = closed.jaxpr
    inputs, origin = [*whole.constvars, *whole.invars], whole.debug_info.with_unknown_names()
    return core.Jaxpr((), inputs, whole.outvars, whole.eqns, whole.effects, origin)


def custom_derivatives(jaxpr: core.Jaxpr) -> tuple[bool, list[Hashable]]:
    """Whether it has custom derivatives of its own, and each inner `jit` that has any.

    A fingerprint leaves the rules out. An inner `jit` keeps its trace, rules and all, so it is
    known by identity. The others must be traced to be compared.
    """
    has_own, inner = False, []
    for eqn in jaxpr.eqns:
        has_own |= eqn.primitive.name.startswith(("custom_jvp", "custom_vjp"))
        for nested in core.jaxprs_in_params(eqn.params):
            if eqn.primitive.name != "jit":
                own, deeper = custom_derivatives(nested)
                has_own, inner = has_own or own, inner + deeper
                continue
            if nested not in _HAS_RULES:
                _HAS_RULES[nested] = any(custom_derivatives(nested))
            if _HAS_RULES[nested]:
                inner.append(_Nested(nested))
    return has_own, inner


def _of(value: object) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        jaxpr = value if isinstance(value, core.Jaxpr) else value.jaxpr
        if jaxpr not in _KNOWN:
            _KNOWN[jaxpr] = _of_jaxpr(jaxpr)
        return _KNOWN[jaxpr], _of(list(getattr(value, "consts", ())))
    if isinstance(value, list | tuple):
        return tuple(map(_of, value))
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return value.dtype, _of(jax.random.key_data(value))
    is_array = hasattr(value, "__array__") and not isinstance(value, type)
    if is_array or isinstance(value, float | complex):
        array = np.asarray(value)  # By their bytes, NaNs are equal and 0.0 is not -0.0.
        return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
    hash(value)
    return value


def _of_jaxpr(jaxpr: core.Jaxpr) -> _Nested:
    """Its operations in order, with each variable replaced by its number."""
    numbers: dict[core.Var, int] = {}

    def define(variables: list[core.Var]) -> Hashable:
        for variable in variables:
            numbers.setdefault(variable, len(numbers))
        return tuple(variable.aval for variable in variables)

    def read(atoms: list[core.Var | core.Literal]) -> Hashable:
        return tuple(_of_literal(x) if isinstance(x, core.Literal) else numbers[x] for x in atoms)

    parts = [define(list(jaxpr.constvars)), define(list(jaxpr.invars))]
    for eqn in jaxpr.eqns:
        options = [
            (name, _of_callback(x) if name == "callback" else x)
            for name, x in sorted(eqn.params.items())
            if name not in _RULES
        ]
        inputs, context = read(list(eqn.invars)), repr(eqn.ctx)
        parts.append((eqn.primitive, _of(options), context, inputs, define(list(eqn.outvars))))
    return _Nested((*parts, read(list(jaxpr.outvars))))


def _of_callback(value: object) -> object:
    """A callback by its code and its closure. It reads its globals anew whenever it runs."""
    value = getattr(value, "callback_func", value)
    if isinstance(value, dict):
        return [(key, _of_callback(x)) for key, x in value.items()]
    if not isinstance(value, types.FunctionType):
        return value
    closure = [_of_callback(cell.cell_contents) for cell in value.__closure__ or ()]
    defaults = value.__defaults__, _of_callback(value.__kwdefaults__)
    return value.__code__, id(value.__globals__), closure, defaults


def _of_literal(literal: core.Literal) -> Hashable:
    # A literal may be a view of the user's own NumPy array. An edit must not outdate its key.
    if isinstance(literal.val, np.ndarray):
        literal.val = literal.val.copy()
    return literal.aval, _of(literal.val)
