"""A user's function as part of a problem: its arrays as leaves, and a snapshot of all the rest."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jlqgp._backend.capture import Program, capture
from jlqgp._common.arrays import TreeStructure, as_array, owned


@dataclasses.dataclass(frozen=True, eq=False)
class _Code:
    """All of a callable but its arrays.

    Two with the same snapshot compute the same, and are equal. So a function that is written
    again, as a `lambda` in a loop is, does not compile again.
    """

    leaves: tuple[object, ...]
    structure: TreeStructure
    snapshot: Program | None

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Code) or self.snapshot is not other.snapshot:
            return False
        if self.snapshot is not None:
            return True
        return (self.leaves, self.structure) == (other.leaves, other.structure)

    def __hash__(self) -> int:
        return hash(self.snapshot or self.structure)


class Function(eqx.Module):
    """Any callable as a pytree whose leaves are its arrays, so that plain `jax.jit` takes it.

    Once it has a snapshot, it no longer sees changes to the globals or the closure that it reads.
    """

    arrays: list[Array | None]
    code: _Code = eqx.field(static=True)

    def __init__(self, fn: Callable[..., object]) -> None:
        leaves, structure = jax.tree.flatten(fn)
        # Python floats become arrays too, so that a new value does not recompile.
        leaves = [as_array(x, "a parameter") if isinstance(x, float) else x for x in leaves]
        self.arrays = [jnp.asarray(owned(x)) if eqx.is_array(x) else None for x in leaves]
        self.code = _Code(tuple(None if eqx.is_array(x) else x for x in leaves), structure, None)

    @property
    def snapshot(self) -> Program | None:
        return self.code.snapshot

    def __call__(self, *args: ArrayLike | None) -> PyTree:
        if self.snapshot is not None and self.has_snapshot_for(*args):
            return self.snapshot.run(jax.tree.leaves(self.arrays), *args)
        return self.original()(*args)

    def original(self) -> Callable[..., PyTree]:
        """The callable itself, with the present arrays."""
        leaves = [
            static if array is None else array
            for array, static in zip(self.arrays, self.code.leaves, strict=True)
        ]
        return jax.tree.unflatten(self.code.structure, leaves)

    def has_snapshot_for(self, *args: PyTree) -> bool:
        """Whether there is a snapshot, taken for arrays and arguments of these shapes."""
        arrays = jax.tree.leaves(self.arrays)
        return self.snapshot is not None and self.snapshot.accepts(arrays, *args)

    def with_new_snapshot(self, *args: PyTree) -> Function:
        """The function as it is now, for arguments with the shapes of `args`.

        A function that fails comes back with none. Whoever calls it then reports the fault, under
        the name of its coefficient.
        """
        live = self._with(None)
        try:
            captured = capture(live._as_array, *args, embed=True)
        except (TypeError, ValueError, IndexError):
            return live
        if len(captured.arrays) > len(jax.tree.leaves(self)):
            # It closes over tracers, which now become leaves. Otherwise they would leak when a
            # solution is returned from `jit` or `vmap`.
            return Function(captured)._with(captured.program)
        return self._with(captured.program)

    def _as_array(self, *args: ArrayLike | None) -> Array:
        """The function's result as one array, where it may have returned nested lists."""
        return jnp.asarray(self(*args))

    def _with(self, snapshot: Program | None) -> Function:
        changed = jax.tree.map(lambda x: x, self)
        object.__setattr__(changed, "code", dataclasses.replace(self.code, snapshot=snapshot))
        return changed
