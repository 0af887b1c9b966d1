"""Traced programs, kept on disk between runs of the command line.

JAX's own cache spares compiling a program, but finds it only by tracing it again, which takes a
third of a plan's time. Here a program is found without tracing, by the structure and shapes of its
arguments and a digest of the source code.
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
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from jlqgp._common import installation

from .devices import default_platform
from .staging import is_staged
from .wide_vectors import Option, accepted

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
FOLDER = "JLQGP_TRACE_CACHE"  # the environment variable; only the command line sets it
# XLA's older code generator compiles in half the time, and its loops over many paths run slower.
_QUICK: Option = ("xla_cpu_use_fusion_emitters", False)


def is_enabled() -> bool:
    """Whether traces are kept. An exported program is tied to its number of devices."""
    return bool(os.environ.get(FOLDER)) and jax.device_count() == 1


def cached_jit(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """`equinox.filter_jit` whose trace the command line keeps between runs.

    It is for code that runs for less time than it takes to compile. The function must depend on its
    arguments alone, and takes no keywords.
    """
    nested = eqx.filter_jit(function)

    @functools.cache  # made at the first call, so that importing compiles nothing
    def outermost() -> Callable[..., Output]:
        stored = functools.wraps(function)(lambda *args: cached_trace(function, *args))
        return eqx.filter_jit(stored, compiler_options=accepted(_QUICK))  # pyright: ignore

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        # A stored trace cannot be differentiated, so it is not used inside a transformation.
        return (nested if is_staged() else outermost())(*args, **kwargs)

    return call


def cached_trace(function: Callable[..., Output], *args: PyTree) -> Output:
    """`function(*args)`, from a stored trace if there is one.

    Call it under `jit`, and do not differentiate it. The function must depend on `args` alone.
    """
    if not is_enabled() or _code_digest() is None:
        return function(*args)
    arrays, skeleton = _split_arrays(args)
    signature = [(x.shape, str(x.dtype), jax.typeof(x).weak_type) for x in arrays]
    name = _digest((function.__module__, function.__qualname__, skeleton, signature))
    file = Path(os.environ[FOLDER]) / f"trace-{name}-cache"
    if (entry := _read(file)) is None:
        result_skeletons = []

        def flat(*arrays: Array) -> list[Array]:
            results, result_skeleton = _split_arrays(function(*_join_arrays(arrays, skeleton)))
            result_skeletons.append(result_skeleton)
            return results

        entry = jax.export.export(jax.jit(flat))(*arrays).serialize(), *result_skeletons
        # Modules load as they are needed, so after an upgrade the trace may mix old and new code.
        if installation.is_unchanged():
            _write(file, entry)
    program, result_skeleton = entry
    return _join_arrays(jax.export.deserialize(program).call(*arrays), result_skeleton)


def _split_arrays(tree: PyTree) -> tuple[list[Array], PyTree]:
    """The arrays of a tree, and the tree with `...` in their places."""
    skeleton = jax.tree.map(lambda x: ... if eqx.is_array(x) else x, tree)
    return list(filter(eqx.is_array, jax.tree.leaves(tree))), skeleton


def _join_arrays(arrays: Iterable[Array], skeleton: PyTree) -> PyTree:
    arrays = iter(arrays)
    return jax.tree.map(lambda x: next(arrays) if x is ... else x, skeleton)


@functools.cache
def _code_digest() -> str | None:
    """A digest of jlqgp's source and its libraries' versions, any of which can change a trace.

    It is None if they have changed since jlqgp was imported: the files then say nothing of the code
    that is running.
    """
    try:
        digest = hashlib.sha256(repr([*map(metadata.version, installation.LIBRARIES)]).encode())
        for source in installation.source_files():
            digest.update(Path(source).read_bytes())
    except (OSError, metadata.PackageNotFoundError):
        return None
    return digest.hexdigest() if installation.is_unchanged() else None


def _digest(signature: object) -> str:
    """The name of an entry: a digest of the signature, the code, and the settings of the run."""
    settings = sorted(x for x in os.environ.items() if x[0].startswith(("JAX_", "JLQGP_")))
    pickler = pickle.Pickler(stream := io.BytesIO())
    pickler.fast = True  # so that equal objects give equal bytes
    pickler.dump(
        (
            signature,
            _code_digest(),
            settings,
            default_platform(),
            jax.config.read("jax_enable_x64"),
        )
    )
    return hashlib.sha256(stream.getvalue()).hexdigest()


def _read(file: Path) -> tuple[bytearray, PyTree] | None:
    """The serialised program and its result's skeleton, or None if the file is missing or damaged.

    The first 32 bytes are a checksum. Like JAX's entries beside it, the file is trusted as code.
    """
    try:
        content = file.read_bytes()
    except OSError:
        return None
    intact = hashlib.sha256(content[32:]).digest() == content[:32]
    return pickle.loads(content[32:]) if intact else None


def _write(file: Path, entry: object) -> None:
    """Write an entry atomically. If the cache cannot be written, the run goes on without it."""
    content = pickle.dumps(entry)
    with contextlib.suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=file.parent, suffix="-cache", delete=False) as draft:
            draft.write(hashlib.sha256(content).digest() + content)
        os.replace(draft.name, file)
