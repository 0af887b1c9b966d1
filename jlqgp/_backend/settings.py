"""Carrying JAX's settings to another thread.

A setting that is made by a `with` block, such as `jax.default_matmul_precision`, holds only in the
thread that entered the block. A new thread starts from the global settings.
"""

import contextlib
from collections.abc import Iterator

import jax

Settings = dict[str, object]


def current_settings() -> Settings:
    """Every setting of JAX, as the calling thread sees it."""
    return dict(jax.config.values)


@contextlib.contextmanager
def adopted(settings: Settings) -> Iterator[bool]:
    """Take on another thread's settings. Yield False if one of them could not be set.

    The setting `jax_name` is made by the context manager `jax.name`. A few have no such manager.
    """
    with contextlib.ExitStack() as stack:
        for name, own in current_settings().items():
            if own != (wanted := settings.get(name, own)):
                with contextlib.suppress(AttributeError, TypeError, ValueError):
                    stack.enter_context(getattr(jax, name.removeprefix("jax_"))(wanted))
        now = current_settings()
        yield all(now[name] == wanted for name, wanted in settings.items())
