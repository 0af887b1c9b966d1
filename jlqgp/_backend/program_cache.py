"""Compiled programs, kept on disk between runs of the command line.

JAX's own cache spares compiling a program, but finds it only by tracing and lowering it again,
which takes much of a plan's time. Here a program is found without either, by the structure and
shapes of its arguments and a digest of the source code. Whatever cannot be stored or loaded is left
to `jit`.
"""

import contextlib
import functools
import hashlib
import io
import math
import os
import pickle
import secrets
import threading
import warnings
from collections.abc import Callable, Hashable, Iterable
from importlib import metadata
from pathlib import Path
from types import NotImplementedType
from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from jlqgp._common import installation
from jlqgp._common.atomic import replacing
from jlqgp._common.private import find_exposure

from .accelerator import Device, default_devices
from .capture import Program

try:
    from jax._src.config import persistent_cache_min_compile_time_secs
    from jax.experimental import serialize_executable
    from jaxlib.xla_client import get_topology_for_devices
except ImportError:
    persistent_cache_min_compile_time_secs = serialize_executable = get_topology_for_devices = None

FOLDER = "JLQGP_PROGRAM_CACHE"  # the environment variable; only the command line sets it
Options = dict[str, int | bool | str] | None


def is_enabled() -> bool:
    """Whether programs are kept. One that is stored is tied to its devices."""
    return _trusted_folder(os.environ.get(FOLDER)) is not None and len(default_devices()) == 1


@functools.cache
def _trusted_folder(name: str | None) -> Path | None:
    """The folder of that name, unless others can write to it: loading an entry runs its code."""
    if not name:
        return None
    folder = Path(os.path.realpath(name))
    if exposure := find_exposure(folder):
        warnings.warn(f"No compiled programs are kept, because {exposure}.", stacklevel=2)
        return None
    return folder


class Executable(NamedTuple):
    """A compiled function of pytrees, for arguments of one structure and shape."""

    compiled: jax.stages.Compiled  # from the arrays of the arguments to those of the result
    result: PyTree  # its skeleton

    def __call__(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        arrays = filter(eqx.is_array, jax.tree.leaves((args, kwargs)))
        return _join_arrays(self.compiled(*arrays), self.result)


class Programs:
    """The programs of one function: loaded from the cache, or else compiled and stored there."""

    def __init__(self, function: Callable[..., PyTree], options: Callable[[], Options]) -> None:
        self._function, self._options = function, options
        self._found: dict[Hashable, Executable | None] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def find(self, args: tuple[PyTree, ...], kwargs: dict[str, PyTree]) -> Executable | None:
        """The program for these arguments, or None if it is of a kind that cannot be stored."""
        leaves, structure = jax.tree.flatten((args, kwargs))
        forms = (jax.typeof(x) if eqx.is_array(x) else (type(x), x) for x in leaves)
        form = structure, *forms, jax.config.read("jax_enable_x64"), default_devices()
        # A thread that needs the same program as another waits for it.
        with self._locks.setdefault(form, threading.Lock()):
            if form not in self._found:
                self._found[form] = self._load_or_compile(*_split_arrays((args, kwargs)))
            return self._found[form]

    def _load_or_compile(self, arrays: list[Array], skeleton: PyTree) -> Executable | None:
        function, types = self._function, [*map(jax.typeof, arrays)]
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
        signature = [(x.shape, str(x.dtype), x.weak_type) for x in types]
        if not (name := _digest(function.__module__, function.__qualname__, skeleton, signature)):
            return None
        folder = _trusted_folder(os.environ[FOLDER])
        assert folder is not None
        file = folder / f"program-{name}-cache"
        if (program := _load(file)) is not None or not os.access(file.parent, os.W_OK):
            return program
        results = []

        def flat(*arrays: Array) -> list[Array]:
            args, kwargs = _join_arrays(arrays, skeleton)
            result_arrays, result = _split_arrays(function(*args, **kwargs))
            results.append(result)
            return result_arrays

        # A program that came out of JAX's own cache would lose its machine code when stored again.
        # With a new name it cannot be found there.
        flat.__name__ = f"{function.__name__}_{secrets.token_hex(8)}"
        lowered = jax.jit(flat, compiler_options=self._options()).lower(*shapes)
        # JAX sets up LAPACK and callbacks as it lowers a call to them, so loading would not do.
        if "custom_call" in lowered.as_text():
            return None
        assert persistent_cache_min_compile_time_secs is not None
        # JAX need not store it too: nothing would find it under that name.
        with persistent_cache_min_compile_time_secs(math.inf):
            program = Executable(lowered.compile(), *results)
        # Modules load as they are needed, so after an upgrade a program may mix old and new code.
        if installation.is_unchanged():
            _store(file, program)
        return program


def _split_arrays(tree: PyTree) -> tuple[list[Array], PyTree]:
    """The arrays of a tree, and the tree with `...` in their places."""
    skeleton = jax.tree.map(lambda x: ... if eqx.is_array(x) else x, tree)
    return list(filter(eqx.is_array, jax.tree.leaves(tree))), skeleton


def _join_arrays(arrays: Iterable[Array], skeleton: PyTree) -> PyTree:
    arrays = iter(arrays)
    return jax.tree.map(lambda x: next(arrays) if x is ... else x, skeleton)


@functools.cache
def _surroundings(device: Device) -> tuple[str, int] | None:
    """Digests of what all programs depend on: the code of jlqgp and its libraries, and the device.

    It is None if the code has changed since jlqgp was imported: the files then say nothing of the
    code that is running.
    """
    if get_topology_for_devices is None:
        return None
    try:
        code = hashlib.sha256(repr([*map(metadata.version, installation.LIBRARIES)]).encode())
        for source in installation.source_files():
            code.update(Path(source).read_bytes())
        code.update(device.client.platform_version.encode())
        # Machines that share a home folder may differ in their instruction sets.
        hardware = get_topology_for_devices([device]).fingerprint()
    except (OSError, metadata.PackageNotFoundError, AttributeError, jax.errors.JaxRuntimeError):
        return None
    return (code.hexdigest(), hardware) if installation.is_unchanged() else None


class _Describer(pickle.Pickler):
    """Writes objects as bytes that identify them, and refuses those for which there are none."""

    def reducer_override(self, obj: object) -> NotImplementedType:
        if isinstance(obj, Program):
            raise pickle.PicklingError("A user's function has no name that stands for its code.")
        return NotImplemented


def _digest(*signature: object) -> str | None:
    """The name of an entry: a digest of the signature, the code, and the settings of the run."""
    if (surroundings := _surroundings(*default_devices())) is None:
        return None
    settings = sorted(x for x in os.environ.items() if x[0].startswith(("JAX_", "JLQGP_", "XLA_")))
    describer = _Describer(stream := io.BytesIO())
    describer.fast = True  # so that equal objects give equal bytes
    try:
        describer.dump((signature, surroundings, settings, jax.config.read("jax_enable_x64")))
    except (pickle.PicklingError, AttributeError, TypeError):  # as for a local function
        return None
    return hashlib.sha256(stream.getvalue()).hexdigest()


def _load(file: Path) -> Executable | None:
    """The stored program, or None if the file is missing or damaged.

    The first 32 bytes are a checksum. Like JAX's entries beside it, the file is trusted as code.
    """
    with contextlib.suppress(OSError, jax.errors.JaxRuntimeError):
        content = file.read_bytes()
        if serialize_executable and hashlib.sha256(content[32:]).digest() == content[:32]:
            serialised, result = pickle.loads(content[32:])
            devices = default_devices()
            compiled = serialize_executable.deserialize_and_load(
                *serialised, backend=devices[0].client, execution_devices=devices
            )
            return Executable(compiled, result)
    return None


def _store(file: Path, program: Executable) -> None:
    """Write an entry atomically. If that cannot be done, the run goes on without it."""
    assert serialize_executable is not None
    unsupported = ValueError, NotImplementedError, jax.errors.JaxRuntimeError
    with contextlib.suppress(OSError, *unsupported):
        content = pickle.dumps((serialize_executable.serialize(program.compiled), program.result))
        with replacing(file) as draft:
            draft.write(hashlib.sha256(content).digest() + content)
