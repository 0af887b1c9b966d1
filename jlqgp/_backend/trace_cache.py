"""Traced programs, kept between runs of the command line.

JAX's own cache spares compiling a program, but finds it only by tracing it again, which takes a
third of a plan's time. Here it is found by its arguments' form and the code that traced it.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import tempfile
from collections.abc import Callable, Iterable
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import flatbuffers
import jax
from jaxtyping import Array, PyTree

Result = TypeVar("Result")
FOLDER = "JLQGP_TRACE_CACHE"  # the environment variable; only the command line sets it
_LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "optimistix", "lineax", "numpy")


def is_kept() -> bool:
    return bool(os.environ.get(FOLDER)) and jax.device_count() == 1


def cached_trace(function: Callable[..., Result], *args: Any) -> Result:
    """`function(*args)` under `jit`, not to be differentiated. It must depend on `args` alone."""
    if not is_kept():
        return function(*args)
    arrays, outline = _apart(args)
    form = [(x.shape, str(x.dtype), jax.typeof(x).weak_type) for x in arrays]
    name = _digest((function.__module__, function.__qualname__, outline, form))
    file = Path(os.environ[FOLDER]) / f"trace-{name}-cache"
    if (entry := _read(file)) is None:
        outlines = []

        def flat(*arrays: Array) -> list[Array]:
            results, around = _apart(function(*_joined(arrays, outline)))
            outlines.append(around)
            return results

        entry = jax.export.export(jax.jit(flat))(*arrays).serialize(), *outlines
        _write(file, entry)
    program, around = entry
    return _joined(jax.export.deserialize(program).call(*arrays), around)


def _apart(tree: PyTree) -> tuple[list[Array], PyTree]:
    """The arrays of a tree, and the tree with `...` in their places."""
    outline = jax.tree.map(lambda x: ... if eqx.is_array(x) else x, tree)
    return list(filter(eqx.is_array, jax.tree.leaves(tree))), outline


def _joined(arrays: Iterable[Array], outline: PyTree) -> PyTree:
    arrays = iter(arrays)
    return jax.tree.map(lambda x: next(arrays) if x is ... else x, outline)


@functools.cache
def _code() -> str:
    """A digest of all that writes a trace. JAX needs `flatbuffers` for that."""
    digest = hashlib.sha256(
        repr([flatbuffers.__version__, *map(metadata.version, _LIBRARIES)]).encode()
    )
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _digest(form: object) -> str:
    settings = sorted(x for x in os.environ.items() if x[0].startswith(("JAX_", "JLQGP_")))
    pickler = pickle.Pickler(stream := io.BytesIO())
    pickler.fast = True  # so that equal objects give equal bytes
    pickler.dump(
        (form, _code(), settings, jax.default_backend(), jax.config.read("jax_enable_x64"))
    )
    return hashlib.sha256(stream.getvalue()).hexdigest()


def _read(file: Path) -> Any:
    """None unless the file is whole. Like JAX's entries beside it, it is trusted as code."""
    try:
        content = file.read_bytes()
    except OSError:
        return None
    whole = hashlib.sha256(content[32:]).digest() == content[:32]
    return pickle.loads(content[32:]) if whole else None


def _write(file: Path, entry: object) -> None:
    content = pickle.dumps(entry)
    with contextlib.suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=file.parent, suffix="-cache", delete=False) as draft:
            draft.write(hashlib.sha256(content).digest() + content)
        os.replace(draft.name, file)
