"""How many paths bring every run's standard error under the limit, for the least work."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_RELATIVE_ERROR = 0.0027  # a tenth under 0.3%, since the spread is itself estimated
_SLACK = 1.05  # an error that is this little above it is not worth more paths


class SampleSizes(NamedTuple):
    """The paths that all runs have in common, and the further ones of a `Tally`'s control."""

    common: int
    further: int = 0


def needed_sizes(
    variances: Float[np.ndarray, "2 runs"],
    done: SampleSizes,
    control_share: float,
    chunk: int,
    most: int,
) -> SampleSizes:
    """The sizes to go on to, in whole chunks. They are `done` if that is enough.

    Args:
        variances: what `Tally.relative_variances` gave.
        done: the paths so far.
        control_share: the control's share of the work in a common path.
        chunk: the paths that are simulated at a time.
        most: the budget of work, in common paths.
    """
    (rest, explained), limit = variances, _RELATIVE_ERROR**2
    if np.max(rest / done.common + explained / sum(done)) <= _SLACK**2 * limit:
        return done
    # Try sizes up to that which needs no further paths, and give the control what each leaves over.
    alone = max(np.max(rest + explained) / limit, done.common)
    common = np.geomspace(done.common, alone, 64)[:-1, None]
    spare = limit - rest / common
    every = np.max(np.where(spare > 0, explained / np.maximum(spare, 1e-300), np.inf), axis=1)
    common = np.append(common, alone)
    further = np.maximum(np.append(every, alone) - common, done.further)
    work = common + control_share * further
    best = np.argmin(work)
    scale, whole = (1.0, math.ceil) if work[best] <= most else (most / work[best], math.floor)
    common, further = (chunk * whole(scale * x[best] / chunk) for x in (common, further))
    common = max(common, done.common)
    affordable = chunk * math.floor((most - common) / control_share / chunk)
    return SampleSizes(common, max(min(further, affordable), done.further))
