"""A user's function as it is now, with all that it reads from globals and closures.

`jit` knows a function by its identity. If a global that the function reads has changed, `jit`
still runs the code that it traced before. So jlqgp traces a user's function itself, and hands `jit`
the trace. Equal traces are the same object, so an unchanged function never compiles again.
"""

from __future__ import annotations

import abc
import dataclasses
import weakref
from collections.abc import Callable, Hashable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, Literal
from jaxtyping import Array, PyTree

from jlqgp._common.arrays import TreeStructure, owned
from jlqgp._common.tracing import is_traced

from .fingerprint import custom_derivatives, fingerprint, without_constants
from .jaxprs import is_float

_MOST_NUMBERS = 64  # Each is an argument of every call, and so many are no parameters of a sweep.


class Pure(eqx.Module):
    """The base of jlqgp's own callables that depend on their fields alone, and need no capture."""

    @abc.abstractmethod
    def __call__(self, *args: PyTree, **kwargs: PyTree) -> PyTree: ...


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A trace. It is equal only to itself, which makes it a cheap key for the cache of `jit`."""

    jaxpr: Jaxpr  # it takes the function's constants, its own arrays, and then its arguments
    embedded: list[Array | None]  # the constants, with None for those that the caller holds
    signature: Hashable  # of the arrays that the caller holds, and of the arguments
    result: TreeStructure

    def accepts(self, arrays: list[Array], *args: PyTree) -> bool:
        """Whether the arrays and arguments have the shapes and dtypes that were traced."""
        return _signature((arrays, args)) == self.signature

    def arguments(self, arrays: list[Array], *args: PyTree) -> list[Array]:
        """All that the jaxpr takes, in its order."""
        held = iter(arrays)
        constants = [next(held) if x is None else x for x in self.embedded]
        return [*constants, *held, *jax.tree.leaves(args)]

    def run(self, arrays: list[Array], *args: PyTree) -> PyTree:
        results = eval_jaxpr(self.jaxpr, (), *self.arguments(arrays, *args))
        return jax.tree.unflatten(self.result, results)

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """A trace cannot be pickled, so it is stored as None."""
        return type(None), ()

    def __deepcopy__(self, memo: object) -> Program:
        return self

    def __repr__(self) -> str:
        return "<trace>"


# Each program that is still in use, by its fingerprint.
_PROGRAMS: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()


class Captured(Pure):
    """A function that was traced for arguments of given shapes. `capture` makes one."""

    arrays: list[Array]  # the constants that are not embedded, and then the function's own leaves
    program: Program = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        return self.program.run(self.arrays, *args)


def capture(
    function: Callable[..., PyTree],
    *args: PyTree,
    embed: bool = False,
    derivatives: bool = True,
    numbers: bool = False,
) -> Captured:
    """Trace `function(*args)` afresh. Only the shapes and dtypes of the arguments are used.

    Args:
        function: any callable. If it is a pytree, its arrays become leaves of the result.
        *args: pytrees of arrays or of `jax.ShapeDtypeStruct`.
        embed: whether the arrays that the function closes over become part of the program. By
            default they are leaves, so that new values do not compile again. Traced ones always
            are.
        derivatives: whether the result may be differentiated, so that custom rules matter too.
        numbers: whether the floats in its code become leaves too, so that a sweep over a float
            that it closes over does not compile again.
    """
    captured = closure_converted(function, *args, embed=embed)
    captured = _lift_numbers(captured, args) if numbers else captured
    program, rules = captured.program, _rules(captured, args) if derivatives else None
    key = fingerprint((program.jaxpr, program.embedded, program.signature, program.result, rules))
    return Captured(captured.arrays, _PROGRAMS.setdefault(key, program))


def closure_converted(
    function: Callable[..., PyTree], *args: PyTree, embed: bool = False
) -> Captured:
    """`capture` without the search for an equal trace, so that its closure becomes its leaves.

    Equinox has the same, but refuses to be called under a mesh.
    """
    own, rest = eqx.partition(function, eqx.is_array)
    # JAX would keep the structure in its caches, and with it any tracers in the function's closure.
    leaves, structure = jax.tree.flatten(own)
    # JAX caches traces by the function's identity too, hence the new lambda.
    closed, shapes = jax.make_jaxpr(
        lambda leaves, args: eqx.combine(structure.unflatten(leaves), rest)(*args),
        return_shape=True,
    )(leaves, args)
    constants = owned(list(closed.consts))
    embedded = [x if embed and not is_traced(x) else None for x in constants]
    arrays = [x for x, kept in zip(constants, embedded, strict=True) if kept is None] + owned(
        leaves
    )
    signature, result = _signature((arrays, args)), jax.tree.structure(shapes)
    return Captured(arrays, Program(without_constants(closed), embedded, signature, result))


def _lift_numbers(captured: Captured, args: PyTree) -> Captured:
    """The trace with a first constant in the place of each float, unless they are many."""
    program, jaxpr = captured.program, captured.program.jaxpr
    places = [
        (i, k)
        for i, eqn in enumerate(jaxpr.eqns)
        for k, x in enumerate(eqn.invars)
        # The compiler makes a square or a root of a known power, and far faster.
        if isinstance(x, Literal) and is_float(x) and (eqn.primitive.name, k) != ("pow", 1)
    ]
    if not 0 < len(places) <= _MOST_NUMBERS:
        return captured
    literals: list[PyTree] = [jaxpr.eqns[i].invars[k] for i, k in places]
    fresh = jax.make_jaxpr(lambda *_: None)(*(x.aval for x in literals)).jaxpr.invars
    eqns = list(jaxpr.eqns)
    for (i, k), variable in zip(places, fresh, strict=True):
        eqns[i] = eqns[i].replace(invars=[*eqns[i].invars[:k], variable, *eqns[i].invars[k + 1 :]])
    lifted = Jaxpr(
        (), [*fresh, *jaxpr.invars], jaxpr.outvars, eqns, jaxpr.effects, jaxpr.debug_info
    )
    arrays: PyTree = [np.array(x.val, x.aval.dtype) for x in literals] + captured.arrays
    embedded = [None] * len(literals) + program.embedded
    return Captured(arrays, Program(lifted, embedded, _signature((arrays, args)), program.result))


def _rules(captured: Captured, args: PyTree) -> object:
    """What tells one function's custom derivatives from another's, for a fingerprint."""
    has_own, inner = custom_derivatives(captured.program.jaxpr)
    if not has_own:
        return inner

    def pull_back(captured: Captured, args: PyTree) -> PyTree:
        result, pullback = eqx.filter_vjp(lambda both: both[0](*both[1]), (captured, args))
        return pullback(eqx.filter(result, eqx.is_inexact_array))

    try:
        closed = jax.make_jaxpr(pull_back)(captured, args)
    except Exception:  # The rules cannot be seen, so the function is taken to be a new one.
        return object()
    return inner, without_constants(closed), [None if is_traced(x) else x for x in closed.consts]


def _signature(tree: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    shapes = (x if hasattr(x, "dtype") else jnp.asarray(x) for x in leaves)
    canonical = jax.dtypes.canonicalize_dtype
    return structure, tuple((x.shape, canonical(x.dtype, True)) for x in shapes)
