"""Save a result, and load it."""

from __future__ import annotations

from jlqgp._common.display import check_single
from jlqgp._common.tracing import is_traced
from jlqgp._optimize.result import OptimizedPolicy
from jlqgp._simulation.bounds import BoundsInput
from jlqgp._solvers.solution import Solution

from . import archive
from .archive import FilePath
from .policies import BoundsNeeded, policy_document, policy_from
from .solutions import solution_document
from .times import restore_solution


def save(path: FilePath, result: Solution | OptimizedPolicy) -> None:
    """Write a solution or an optimised policy to a file that holds plain arrays, and no code.

    A solution keeps only the steps that it took. A function among its coefficients is stored as
    polynomials that match it over the horizon. A jump's `sampler` is not stored.

    Args:
        path: the file to write, such as "policy.npz". It is replaced whole, or not at all.
        result: what `solve` or `optimize` returned.

    Returns:
        None.

    Raises:
        ValueError: the result is of another kind, is a batch or traced, or has failed.
        OSError: the file cannot be written.

    Example:
        >>> import jlqgp
        >>> problem = jlqgp.Problem(jlqgp.Dynamics(A=0.0, B=1.0), jlqgp.Cost(Q2=1.0, R2=1.0), 1.0)
        >>> jlqgp.save("solution.npz", jlqgp.solve(problem))
        >>> jlqgp.load("solution.npz").ok.item()
        True
    """
    if not isinstance(result, Solution | OptimizedPolicy):
        raise ValueError(
            f"result must be what solve or optimize returned, got {type(result).__name__}. Call "
            "save(path, result)."
        )
    if is_traced(result):
        raise ValueError("result is being traced. Save it outside jit, vmap and grad.")
    check_single(result.status if isinstance(result, Solution) else result.settled)
    if isinstance(result, OptimizedPolicy):
        archive.write(path, {"policy": policy_document(result)})
    elif result.ok:
        archive.write(path, {"solution": solution_document(result)})
    else:
        raise ValueError(
            f"There is nothing to save in {result}. Solve with throw=True for the cause."
        )


def load(path: FilePath, *, bounds: BoundsInput | None = None) -> Solution | OptimizedPolicy:
    """Read what `save` wrote, in the present precision. No code from the file is run.

    Times that were saved in float32 are compared with its tolerance, in float64 too.

    Args:
        path: the file.
        bounds: the bounds that a policy was optimised for, if either side was a function. They are
            checked against values in the file.

    Returns:
        The `Solution` or `OptimizedPolicy`.

    Raises:
        ValueError: the file is damaged, of another kind or of a later format, or `bounds` is
            missing, not needed or different.
        OSError: the file cannot be read.

    Example:
        >>> import jlqgp
        >>> problem = jlqgp.Problem(jlqgp.Dynamics(A=0.0, B=1.0), jlqgp.Cost(Q2=1.0, R2=1.0), 1.0)
        >>> jlqgp.save("solution.npz", jlqgp.solve(problem))
        >>> round(jlqgp.load("solution.npz").gain(0.0).item(), 2)
        0.76
    """
    document = archive.read(path)
    try:
        if "policy" in document:
            return policy_from(document["policy"], bounds)
        if bounds is not None:
            raise BoundsNeeded("this is a solution, which has no bounds. Give them to simulate.")
        return restore_solution(document["solution"])
    except BoundsNeeded as error:
        raise ValueError(f"{path}: {error}") from None
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path}: the file cannot be used ({type(error).__name__}: {error}). If it was "
            "changed, save it again."
        ) from error
