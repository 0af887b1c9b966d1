"""Where a command runs on a machine that has an accelerator: on the CPU, but for large samples.

A command's tuning is a long chain of small steps, and its usual samples take a few seconds of a
CPU. An accelerator would spend longer than that on starting its kernels and on compiling them.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from jlqgp._backend.accelerator import chosen_device, is_accelerator
from jlqgp._backend.threads import core_count

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

_WORTH_COMPILING = 20  # the seconds of all cores from which a sample goes to an accelerator
# The platform that the present command has left idle.
_IDLE = contextvars.ContextVar[str | None]("idle", default=None)


def on_cpu_by_default(command: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Run a command on the CPU, unless the user has chosen a device."""

    @functools.wraps(command)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        platforms = jax.config.jax_platforms  # pyright: ignore[reportAttributeAccessIssue]
        has_cpu = not platforms or "cpu" in platforms.split(",")
        if chosen_device() is not None or not (has_cpu and is_accelerator()):
            return command(*args, **kwargs)
        token = _IDLE.set(jax.default_backend())
        try:
            with jax.default_device(jax.local_devices(backend="cpu")[0]):
                return command(*args, **kwargs)
        finally:
            _IDLE.reset(token)

    return call


def on_faster_device(core_seconds: float) -> contextlib.AbstractContextManager[object]:
    """A block for paths that would take one core this long. It uses an idle accelerator if many."""
    platform = _IDLE.get()
    if platform is None or core_seconds < _WORTH_COMPILING * core_count():
        return contextlib.nullcontext()
    return jax.default_device(platform)
