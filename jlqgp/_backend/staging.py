"""Whether the caller is inside one of JAX's transformations."""

try:
    from jax.core import eval_context
    from jax.extend.core import get_opaque_trace_state
except ImportError:
    eval_context = get_opaque_trace_state = None


def is_staged() -> bool:
    """Whether `jit`, `vmap` or `grad` is tracing the caller.

    A look at a function's arguments cannot tell, because its closure may hold the only tracer. If
    JAX no longer says, the answer is yes: code that is fit to be traced is right either way, and
    only does without threads and progress reports.
    """
    if eval_context is None or get_opaque_trace_state is None:
        return True
    with eval_context():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() != outside
