"""What tuning minimises on a path."""

import equinox as eqx
from jaxtyping import Array, Float

from ._errors import InputError
from ._loop import Loop, Progress
from ._totals import final_cost, final_tracking

_FIGURES = {"cost": final_cost, "tracking": final_tracking}


class Objective(eqx.Module):
    figure: str = eqx.field(static=True)

    def __check_init__(self) -> None:
        if self.figure not in _FIGURES:
            raise InputError(f'There is no objective "{self.figure}". Use "cost" or "tracking".')

    def __call__(self, loop: Loop, end: Progress) -> Float[Array, " P"]:
        return _FIGURES[self.figure](loop.line, end.totals, end.stock)
