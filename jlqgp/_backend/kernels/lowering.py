"""Compile a stretch of code, loops included, into one piece of machine code on a CPU.

XLA runs each array operation as a task of its own, and for small matrices starting a task takes
longer than its arithmetic. It can compile a call as a single kernel instead, but does so unasked
only for tiny loops. Here it is asked, after a check that it supports all that the call holds.
"""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Result = TypeVar("Result")

# The request is no stable interface of XLA, so it is made only of versions that passed the tests.
ENABLED = jax.__version_info__ < (0, 13) and not os.environ.get("JLQGP_NO_KERNELS")
# From this size on XLA hands a reduction to a library, which a kernel cannot call.
LONG_REDUCTION = 4096

_PLAIN = """abs add add_any and argmax bitcast_convert_type broadcast_in_dim clamp concatenate
    convert_element_type copy cos div dynamic_slice dynamic_update_slice empty empty2 eq exp gather
    ge gt integer_pow iota is_finite le le_to log lt lt_to max min mul ne neg nextafter not or pad
    platform_index pow reduce_and reduce_or rem reshape rev select_n shift_left shift_right_logical
    sign sin slice split sqrt square squeeze stack stop_gradient sub tanh transpose unstack xor
    closed_call cond custom_jvp_call custom_vjp_call jit scan while
    jlqgp_fleeting jlqgp_lasting jlqgp_stored
    maybe_set nonbatchable select_if_vmap unvmap_all unvmap_any unvmap_max"""


def _is_short(eqn: Any) -> bool:
    return eqn.invars[0].aval.size < LONG_REDUCTION


def _is_to_one_place(eqn: Any) -> bool:
    """XLA turns such a scatter into the update of a slice."""
    return eqn.invars[1].aval.ndim == 1


# For each operation that a kernel can hold, whether it can hold this use of it.
SUPPORTED: dict[str, Callable[[Any], bool]] = {
    **dict.fromkeys(_PLAIN.split(), lambda eqn: True),
    **dict.fromkeys(("reduce_max", "reduce_min", "reduce_sum"), _is_short),
    **dict.fromkeys(("scatter", "scatter-add"), _is_to_one_place),
}


def _within(eqn: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    yield eqn
    for jaxpr in core.jaxprs_in_params(eqn.params):
        for inner in jaxpr.eqns:
            yield from _within(inner)


def _is_supported(eqn: core.JaxprEqn) -> bool:
    rules = ((SUPPORTED.get(inner.primitive.name), inner) for inner in _within(eqn))
    return not eqn.effects and all(rule and rule(inner) for rule, inner in rules)


def _loops(eqn: core.JaxprEqn) -> bool:
    return any(inner.primitive.name == "while" for inner in _within(eqn))


def gains(jaxpr: core.Jaxpr) -> bool:
    """Whether every loop of this code can be part of a kernel."""
    return not jaxpr.effects and all(map(_is_supported, filter(_loops, jaxpr.eqns)))


def evaluate(body: core.Jaxpr, *arrays: Any) -> list[Array]:
    return list(eval_jaxpr(body, (), *arrays))


def in_kernels(body: core.Jaxpr, *arrays: Array) -> list[Array]:
    """`evaluate`, with a kernel for each run of supported operations that has a loop.

    For lowering alone: a later transformation would bring in operations that were not checked.
    """
    values = dict(zip([*body.constvars, *body.invars], arrays, strict=True))

    def read(x: Any) -> Array:
        return values[x] if isinstance(x, core.Var) else x.val

    groups = [(ok, list(eqns)) for ok, eqns in itertools.groupby(body.eqns, _is_supported)]
    runs = [(ok, run) for ok, eqns in groups for run in ([eqns] if ok else [[e] for e in eqns])]
    for index, (ok, eqns) in enumerate(runs):
        if not ok and eqns[0].primitive.name == "jit" and _loops(eqns[0]):
            inner, outputs = eqns[0].params["jaxpr"], eqns[0].outvars
            results = in_kernels(inner.jaxpr, *inner.consts, *map(read, eqns[0].invars))
        else:
            later = [eqn for _, run in runs[index + 1 :] for eqn in run]
            needed = {*_inputs(later), *_variables(body.outvars)}
            inputs, outputs = _inputs(eqns), [x for e in eqns for x in e.outvars if x in needed]
            part = code_of(body, inputs, outputs, eqns)
            method = _as_kernel if ok and any(map(_loops, eqns)) else evaluate
            results = method(part, *map(read, inputs))
        values.update(zip(outputs, results, strict=True))
    return list(map(read, body.outvars))


def code_of(whole: core.Jaxpr, inputs: Any, outputs: Any, eqns: Any) -> core.Jaxpr:
    origin = whole.debug_info.with_unknown_names()
    return core.Jaxpr((), inputs, outputs, eqns, whole.effects, origin)


def _variables(atoms: Iterable[Any]) -> list[core.Var]:
    return list(dict.fromkeys(x for x in atoms if isinstance(x, core.Var)))


def _inputs(eqns: list[core.JaxprEqn]) -> list[core.Var]:
    made = {x for eqn in eqns for x in eqn.outvars}
    return [x for x in _variables(x for eqn in eqns for x in eqn.invars) if x not in made]


def _as_kernel(body: core.Jaxpr, *arrays: Array) -> Sequence[Array]:
    def function(*full: Array) -> Sequence[Array]:
        given = iter(full)
        return evaluate(body, *(next(given) if x.size else jnp.zeros_like(x) for x in arrays))

    # XLA aborts on a kernel that never uses a parameter. So each is handed on to a second call,
    # and none is empty or visibly constant, for then XLA would put a copy in its place.
    full = jax.lax.optimization_barrier([x for x in arrays if x.size])
    return _marked(apart(partial(apart, function), *full), xla_cpu_small_call="true")


def apart(function: Callable[..., Result], *arrays: Array) -> Result:
    """A call that XLA fuses with nothing around it. Every result must be computed in it."""
    # With a lone result, XLA might share its loop among threads, which a kernel cannot start.
    results, _ = jax.jit(lambda *arrays: (function(*arrays), False))(*arrays)
    return _marked(results, inlineable="false")


def _marked(results: Result, **attributes: str) -> Result:
    """Set attributes on the operation that made the results."""
    return cast(Result, set_xla_metadata(results, **attributes))


def stored(x: Array) -> Array:
    """`x`, computed once and in one flat loop, not anew inside each loop that reads it."""
    return _stored.bind(x.ravel()).reshape(x.shape) if ENABLED and x.size > 1 else x


_stored = core.Primitive("jlqgp_stored")
_stored.def_impl(lambda x: x)
_stored.def_abstract_eval(lambda x: x)
ad.deflinear(_stored, lambda back: [stored(back)])
batching.primitive_batchers[_stored] = lambda operands, axes: (operands[0], axes[0])
mlir.register_lowering(_stored, lambda context, x: [x])
mlir.register_lowering(_stored, mlir.lower_fun(lambda x: [apart(lambda x: x * 1, x)]), "cpu")
