"""Which operations a kernel can hold.

XLA fails, or even aborts, on a kernel with anything else in it. So this is a list of what is known
to work, and an operation that is not on it is compiled as usual.
"""

import math
from collections.abc import Callable, Iterator

from jax.extend import core

# From this size on XLA hands a reduction to a library, which a kernel cannot call.
LONG_REDUCTION = 4096
# The multiplications beyond which a matrix product goes to a library, which is then faster.
LARGE_PRODUCT = 2**17

_ALWAYS = """abs add add_any and argmax bitcast_convert_type broadcast_in_dim ceil clamp clz
    concatenate convert_element_type copy cos div dynamic_slice dynamic_update_slice empty empty2 eq
    exp gather ge gt integer_pow iota is_finite le le_to log lt lt_to max min mul ne neg nextafter
    not or pad platform_index pow reduce_and reduce_or rem reshape rev select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze stack
    stop_gradient sub tanh transpose unstack xor
    closed_call cond custom_jvp_call custom_vjp_call jit scan while
    jlqgp_inlined_call jlqgp_transformable_call jlqgp_fusion_barrier
    maybe_set nonbatchable select_if_vmap unvmap_all unvmap_any unvmap_max"""


def _shape(atom: core.Var | core.Literal) -> tuple[int, ...]:
    return atom.aval.shape  # pyright: ignore[reportAttributeAccessIssue]


def _is_short_reduction(eqn: core.JaxprEqn) -> bool:
    return math.prod(_shape(eqn.invars[0])) < LONG_REDUCTION


def _scatters_to_one_place(eqn: core.JaxprEqn) -> bool:
    """XLA turns such a scatter into the update of a slice."""
    return len(_shape(eqn.invars[1])) == 1


def _is_small_product(eqn: core.JaxprEqn) -> bool:
    return math.prod(_shape(eqn.invars[0])) * _shape(eqn.outvars[0])[1] <= LARGE_PRODUCT


# For each primitive that a kernel can hold, whether it can hold this use of it.
_RULES: dict[str, Callable[[core.JaxprEqn], bool]] = {
    **dict.fromkeys(_ALWAYS.split(), lambda eqn: True),
    **dict.fromkeys(("reduce_max", "reduce_min", "reduce_sum"), _is_short_reduction),
    **dict.fromkeys(("scatter", "scatter-add"), _scatters_to_one_place),
    "remat2": lambda eqn: eqn.params["prevent_cse"] is False,  # which is then a plain call
    "jlqgp_matmul": _is_small_product,
}


def _with_nested(eqn: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    """The equation, and all those in its loops, branches and calls."""
    yield eqn
    for jaxpr in core.jaxprs_in_params(eqn.params):
        for inner in jaxpr.eqns:
            yield from _with_nested(inner)


def is_supported(eqn: core.JaxprEqn) -> bool:
    rules = ((_RULES.get(inner.primitive.name), inner) for inner in _with_nested(eqn))
    return not eqn.effects and all(rule and rule(inner) for rule, inner in rules)


def has_loop(eqn: core.JaxprEqn) -> bool:
    return any(inner.primitive.name == "while" for inner in _with_nested(eqn))


def has_large_product(eqn: core.JaxprEqn) -> bool:
    """Whether the equation holds a `matmul` that goes to a library."""
    products = (inner for inner in _with_nested(eqn) if inner.primitive.name == "jlqgp_matmul")
    return not all(map(_is_small_product, products))


def largest_array(eqn: core.JaxprEqn) -> int:
    """The number of entries in the largest of the equation's operands and results."""
    return max((math.prod(_shape(x)) for x in (*eqn.invars, *eqn.outvars)), default=0)


def all_loops_get_kernels(jaxpr: core.Jaxpr) -> bool:
    """Whether each loop of this code can be part of a kernel, or has kernels between products."""
    loops = filter(has_loop, jaxpr.eqns)
    return not jaxpr.effects and all(is_supported(eqn) or has_large_product(eqn) for eqn in loops)
