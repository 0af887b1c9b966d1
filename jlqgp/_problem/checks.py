"""Checks of one coefficient: its shape, and its values where they are known."""

from typing import Literal

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jlqgp._common.arrays import float_dtype
from jlqgp._common.tracing import concrete_or_none

from .coefficients import Coefficient, Frozen, Interpolated, Piecewise, StateDependent, Varying

Rule = Literal["finite", "nonnegative", "symmetric", "semidefinite", "definite", "generator"]
Shape = tuple[int, ...]

# The relative asymmetry that a weight may have. It can be loose, because only the symmetric part
# enters the cost: the check is there to catch mistakes.
_ASYMMETRY = 1e-4
# How far a generator's row may be from summing to 0, relative to its size. This can be loose too,
# because only the rates off the diagonal are used.
GENERATOR_SLACK = 1e-4


def shape_of(coefficient: Coefficient, name: str) -> Shape | None:
    """The shape of a coefficient's value, or None if it depends on a state not yet given."""
    if isinstance(coefficient, StateDependent):
        return None
    if isinstance(coefficient, Piecewise | Interpolated):
        return coefficient.values.shape[1:]
    if not isinstance(coefficient, Varying):
        return coefficient.shape
    try:
        return jax.eval_shape(lambda t: coefficient(t), np.zeros((), float_dtype())).shape
    except (TypeError, ValueError, IndexError) as error:
        call = "fn(t, x)" if isinstance(coefficient, Frozen) else "fn(t)"
        raise ValueError(
            f"{name}: its function failed when called as {call}: {str(error).splitlines()[0]}\n"
            "It must take these arguments and return an array. Write it with jax.numpy, and "
            "with jnp.where in place of `if`."
        ) from error


def check_shape(coefficient: Coefficient | None, name: str, expected: Shape, why: str) -> None:
    """Raise unless the coefficient has the expected shape. `why` ends the error's remedy.

    Axes of length 1 may be left out: a scalar stands for a single entry, and a vector for a single
    row or column.
    """
    shape = None if coefficient is None else shape_of(coefficient, name)
    if shape is None or shape == expected:
        return
    if len(shape) < len(expected) and [k for k in shape if k != 1] == [
        k for k in expected if k != 1
    ]:
        return
    got = "got"
    if isinstance(coefficient, Varying):
        table = isinstance(coefficient, Piecewise | Interpolated)
        got = "but each of its values has" if table else "but its function returns"
    raise ValueError(f"{name} must have shape {expected}, {got} shape {shape}. Give it {why}.")


def check_coefficient(coefficient: Coefficient | None, name: str, rule: Rule = "finite") -> None:
    """Check all that can be told without a time or a state."""
    if coefficient is None:
        return
    if not isinstance(coefficient, Varying):
        check_values(coefficient, name, rule)
        return
    check_table(coefficient, name)
    is_table = isinstance(coefficient, Piecewise | Interpolated)
    if is_table and (values := concrete_or_none(coefficient.values)) is not None:
        for i, value in enumerate(values):
            check_values(value, f"{name} (value {i})", rule)


def check_table(coefficient: Varying, name: str) -> None:
    """Raise unless the times are in order, and any values are as many as they need."""
    check_times(coefficient.breaks, f"{name}: its times")
    if isinstance(coefficient, Piecewise | Interpolated):
        times, is_piecewise = len(coefficient.breaks), isinstance(coefficient, Piecewise)
        got = len(coefficient.values) if coefficient.values.ndim else 0
        if got != times + is_piecewise or got == 0:
            need = (
                "one more value than breaks" if is_piecewise else "one value a time, at least one"
            )
            raise ValueError(
                f"{name} needs {need}, got {got} values for {times} times. "
                "Stack the values on the first axis."
            )


def check_times(times: Array | np.ndarray, name: str) -> None:
    """Raise unless the times are finite and in order. Traced times are not checked."""
    if (known := concrete_or_none(times)) is None:
        return
    check_values(known, name)
    if np.any(np.diff(known) < 0):
        raise ValueError(
            f"{name} must be in increasing order, got {_show(known)}. Sort them, and any values "
            "with them."
        )


def check_values(value: PyTree[ArrayLike], name: str, rule: Rule = "finite") -> None:
    """Raise unless the array is finite and obeys the rule. A traced array is not checked."""
    if (value := concrete_or_none(value)) is None:
        return
    if not np.all(np.isfinite(value)):
        raise ValueError(f"{name} must be finite, got {_show(value)}. Replace each NaN and inf.")
    if rule == "nonnegative" and np.any(value < 0):
        raise ValueError(f"{name} must be at least 0, got {_show(value)}.")
    if rule == "generator":
        _check_generator(np.atleast_2d(value), name)
    if rule not in ("symmetric", "semidefinite", "definite"):
        return
    matrix = np.atleast_2d(value).astype(float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(
            f"{name} must be a square matrix, got shape {value.shape}. "
            "For a diagonal one use jnp.diag."
        )
    if np.abs(matrix - matrix.T).max() > _ASYMMETRY * np.abs(matrix).max():
        raise ValueError(
            f"{name} must be symmetric, got {_show(value)}. Pass (M + M.T) / 2 if that is meant."
        )
    if rule == "semidefinite" and not _is_semidefinite(matrix, np.finfo(value.dtype).eps):
        raise ValueError(f"{name} must be positive semidefinite, got {_show(value)}.")
    if rule == "definite" and not is_definite(matrix, np.finfo(value.dtype).eps):
        least = np.linalg.eigvalsh((matrix + matrix.T) / 2)[0]
        remedy = "every control a positive cost" if "R2" in name else "every output some noise"
        raise ValueError(
            f"{name} must be positive definite, got {_show(value)} with least eigenvalue "
            f"{least:.3g}. Give {remedy}."
        )


def _check_generator(matrix: np.ndarray, name: str) -> None:
    if np.any(matrix[~np.eye(len(matrix), dtype=bool)] < 0):
        raise ValueError(f"{name} must be at least 0 off its diagonal, got {_show(matrix)}.")
    if np.any(np.abs(matrix.sum(1)) > GENERATOR_SLACK * np.abs(matrix).sum(1)):
        raise ValueError(
            f"Each row of {name} must sum to 0, got sums {_show(matrix.sum(1))}. Set each "
            "diagonal entry to minus the sum of the rates in its row."
        )


def is_definite(matrix: np.ndarray, eps: float | np.floating) -> bool:
    """Whether the matrix is positive definite by more than the rounding error `eps`.

    It is first scaled to a unit diagonal, so that the units of the variables do not matter.
    """
    diagonal = np.diag(matrix)
    if not np.all(diagonal > 0):
        return False
    scaled = matrix / np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
    return bool(np.linalg.eigvalsh((scaled + scaled.T) / 2)[0] > len(matrix) * eps)


def _is_semidefinite(matrix: np.ndarray, eps: float | np.floating) -> bool:
    """Whether the matrix is nearly positive semidefinite, once it is scaled to a unit diagonal.

    A diagonal entry that should be zero may hold a rounding error of the largest, of either sign.
    """
    roots = np.sqrt(np.abs(np.diag(matrix)) + eps * np.abs(matrix).max() / _ASYMMETRY * len(matrix))
    return not roots.any() or np.linalg.eigvalsh(matrix / np.outer(roots, roots))[0] >= -_ASYMMETRY


def _show(value: np.ndarray) -> str:
    """An array on one short line, for an error message."""
    return " ".join(np.array2string(value, precision=6, threshold=16, separator=", ").split())
