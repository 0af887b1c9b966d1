"""Cut a jaxpr into kernels, and ask XLA to compile each as one.

XLA can compile a call as a single kernel, but does so unasked only for tiny loops. The attribute
`xla_cpu_small_call` asks for it.
"""

import itertools
from collections.abc import Iterable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.extend import core
from jaxtyping import Array

from .barrier import unfused_call, with_attributes
from .supported import has_loop, is_supported

Atom = core.Var | core.Literal

_LONG_RUN = 24  # operations that compile sooner as one kernel, even with no loop among them


def evaluate(body: core.Jaxpr, *arrays: Array) -> list[Array]:
    return list(eval_jaxpr(body, (), *arrays))


def evaluate_in_kernels(body: core.Jaxpr, *arrays: Array) -> list[Array]:
    """`evaluate`, with a kernel for each run of supported operations that is long or has a loop.

    Call it only while lowering: a later transformation would add operations that were not checked.
    """
    values = dict(zip([*body.constvars, *body.invars], arrays, strict=True))

    def read(x: Atom) -> Array:
        return values[x] if isinstance(x, core.Var) else x.val

    # Supported operations in a row form one run. Each of the others is a run of its own.
    groups = [(ok, list(eqns)) for ok, eqns in itertools.groupby(body.eqns, is_supported)]
    runs = [(ok, run) for ok, eqns in groups for run in ([eqns] if ok else [[e] for e in eqns])]
    for index, (ok, eqns) in enumerate(runs):
        if not ok and eqns[0].primitive.name == "jit" and has_loop(eqns[0]):
            # A nested call that is not supported as a whole may still have a loop that is.
            inner, outputs = eqns[0].params["jaxpr"], eqns[0].outvars
            results = evaluate_in_kernels(inner.jaxpr, *inner.consts, *map(read, eqns[0].invars))
        else:
            later = [eqn for _, run in runs[index + 1 :] for eqn in run]
            needed = {*_inputs(later), *_variables(body.outvars)}
            inputs, outputs = _inputs(eqns), [x for e in eqns for x in e.outvars if x in needed]
            part = jaxpr_from(body, inputs, outputs, eqns)
            is_worth = len(eqns) >= _LONG_RUN or any(map(has_loop, eqns))
            method = _as_kernel if ok and is_worth else evaluate
            results = method(part, *map(read, inputs))
        values.update(zip(outputs, results, strict=True))
    return list(map(read, body.outvars))


def jaxpr_from(
    whole: core.Jaxpr,
    inputs: Sequence[core.Var],
    outputs: Sequence[Atom],
    eqns: Sequence[core.JaxprEqn],
) -> core.Jaxpr:
    """Some equations of `whole` as a jaxpr of their own."""
    origin = whole.debug_info.with_unknown_names()
    return core.Jaxpr((), inputs, outputs, eqns, whole.effects, origin)


def _variables(atoms: Iterable[Atom]) -> list[core.Var]:
    return list(dict.fromkeys(x for x in atoms if isinstance(x, core.Var)))


def _inputs(eqns: list[core.JaxprEqn]) -> list[core.Var]:
    """The variables that these equations read but do not define."""
    made = {x for eqn in eqns for x in eqn.outvars}
    return [x for x in _variables(x for eqn in eqns for x in eqn.invars) if x not in made]


def _as_kernel(body: core.Jaxpr, *arrays: Array) -> Sequence[Array]:
    # JAX caches the function, which therefore must not hold the traced arrays themselves.
    empty = [None if x.size else (x.shape, x.dtype) for x in arrays]

    def function(*full: Array) -> Sequence[Array]:
        given = iter(full)
        return evaluate(body, *(next(given) if x is None else jnp.zeros(*x) for x in empty))

    # XLA aborts on a kernel that never uses a parameter. So each is handed on to a second call,
    # and none is empty or visibly constant, for then XLA would put a copy in its place.
    full = jax.lax.optimization_barrier([x for x in arrays if x.size])
    results = unfused_call(partial(unfused_call, function), *full)
    return with_attributes(results, xla_cpu_small_call="true")
