"""Names for what Diffrax passes to the solvers and the step-size controller of this folder.

Diffrax's base classes allow any pytree as a state, and any number as a time. A subclass may not
narrow that, so times, states and flags are declared as pytrees. Here each is always one array.
"""

from typing import TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

StepTime: TypeAlias = PyTree[Float[Array, ""]]  # time elapsed since the start of the integration
FlatState: TypeAlias = PyTree[Float[Array, " size"]]  # laid out by `FlatSystem`
Flag: TypeAlias = PyTree[Bool[Array, ""]]
Tolerance: TypeAlias = Float[Array | np.ndarray, "*entries"]  # one for all entries, or one each
DenseInfo: TypeAlias = dict[str, Array]  # the fields of a step's interpolant
