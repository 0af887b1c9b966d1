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

from jlqgp._backend.jaxprs import body_of

from .barrier import unfused_call, with_attributes
from .supported import has_large_product, has_loop, is_supported, largest_array

Atom = core.Var | core.Literal

_LONG_RUN = 24  # operations that compile sooner as one kernel, even with no loop among them
_SHORT_RUN = 6  # the same between large products, where XLA has little to fuse across the gaps
_LARGE_ARRAY = 2**18  # entries; larger arrays are stores of steps, or are worth several threads
_CALLS = {"jit", "custom_jvp_call", "custom_vjp_call"}  # No derivative is taken after lowering.
# The parameter in which each primitive holds its code.
_BODIES = {"cond": "branches", "scan": "jaxpr", "while": "body_jaxpr"}


def evaluate(body: core.Jaxpr, *arrays: Array) -> list[Array]:
    return list(eval_jaxpr(body, (), *arrays))


def evaluate_in_kernels(
    body: core.Jaxpr, *arrays: Array, between_products: bool = False
) -> list[Array]:
    """`evaluate`, with a kernel for each run of supported operations that is long or has a loop.

    A loop with a large product is no kernel, but the code `between_products` in it becomes several.
    XLA would otherwise compile hundreds of small operations, each on its own.

    Call it only while lowering: a later transformation would add operations that were not checked.
    """
    values = dict(zip([*body.constvars, *body.invars], arrays, strict=True))

    def read(x: Atom) -> Array:
        return values[x] if isinstance(x, core.Var) else x.val

    runs = _runs(body.eqns, between_products)
    for index, (is_kernel, eqns) in enumerate(runs):
        if not is_kernel and eqns[0].primitive.name in _CALLS and has_loop(eqns[0]):
            # A nested call that is not supported as a whole may still have a loop that is.
            inner, outputs = body_of(eqns[0]), eqns[0].outvars
            given = (*inner.consts, *map(read, eqns[0].invars))
            results = evaluate_in_kernels(inner.jaxpr, *given, between_products=between_products)
        else:
            later = [eqn for _, run in runs[index + 1 :] for eqn in run]
            needed = {*_inputs(later), *_variables(body.outvars)}
            inputs, outputs = _inputs(eqns), [x for e in eqns for x in e.outvars if x in needed]
            if eqns[0].primitive.name in _BODIES and has_large_product(eqns[0]):
                eqns = [_with_kernels_inside(eqns[0])]
            method = _as_kernel if is_kernel else evaluate
            results = method(jaxpr_from(body, inputs, outputs, eqns), *map(read, inputs))
        values.update(zip(outputs, results, strict=True))
    return list(map(read, body.outvars))


def _runs(
    eqns: Sequence[core.JaxprEqn], between_products: bool
) -> list[tuple[bool, list[core.JaxprEqn]]]:
    """The equations in runs, each with whether it becomes a kernel."""

    def fits(eqn: core.JaxprEqn) -> bool:
        return is_supported(eqn) and not (between_products and largest_array(eqn) > _LARGE_ARRAY)

    least, runs = _SHORT_RUN if between_products else _LONG_RUN, []
    # Loops are kept apart from the code around them: two kernels compile sooner than one of both.
    for (ok, loops), group in itertools.groupby(eqns, lambda eqn: (fits(eqn), has_loop(eqn))):
        run = list(group)
        loops |= any(e.primitive.name == "scan" and e.params["length"] >= least for e in run)
        runs += [(loops or len(run) >= least, run)] if ok else [(False, [eqn]) for eqn in run]
    return runs


def _with_kernels_inside(eqn: core.JaxprEqn) -> core.JaxprEqn:
    """A loop or branch with the code between its large products as kernels."""

    def rewritten(body: core.ClosedJaxpr) -> core.ClosedJaxpr:
        function = partial(evaluate_in_kernels, body.jaxpr, *body.consts, between_products=True)
        return jax.make_jaxpr(function)(*body.in_avals)

    name = _BODIES[eqn.primitive.name]
    return eqn.replace(params=eqn.params | {name: jax.tree.map(rewritten, eqn.params[name])})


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
