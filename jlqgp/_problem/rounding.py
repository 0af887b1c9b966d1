"""Refusing times that float32 would round into another problem."""

import numpy as np
from jaxtyping import PyTree

from jlqgp._common.arrays import float_dtype
from jlqgp._common.tracing import is_traced

_HORIZON_SLACK = 1e-3  # the share by which rounding may change the length of a horizon
_PULSE_SLACK = 1e-2  # and of one pulse, whose error the others tend to cancel
REMEDY = 'Count time from nearer the start, or call jax.config.update("jax_enable_x64", True).'


def check_rounded_horizon(given: PyTree, rounded: PyTree) -> None:
    """Raise if rounding (t0, tf) has changed the horizon's length."""
    if float_dtype() == np.float64 or is_traced(given) or any(x.ndim for x in rounded):
        return
    length, kept = (float(tf) - float(t0) for t0, tf in (given, rounded))
    if length > 0 and abs(kept - length) > _HORIZON_SLACK * length:
        raise ValueError(
            f"The precision of float32 is too low for a horizon of {length:g} that starts at t0 = "
            f"{float(given[0]):.12g}: its length would be {kept:g}. {REMEDY}"
        )


def check_rounded_pulses(times: PyTree, values: PyTree | None, name: str) -> None:
    """Raise if rounding the times would change the length of a pulse.

    A pulse is a value that lies above both of its neighbours, or below both. Rounding the time of
    any other step matters little. `values` is None for a function, any piece of which may be one.
    """
    if float_dtype() == np.float64 or is_traced((times, values)):
        return
    times = np.asarray(times, np.float64).reshape(-1)
    if len(times) < 2 or not np.isfinite(times).all():
        return
    starts, ends, is_pulse = times[:-1], times[1:], np.array(True)
    if values is not None:
        if np.shape(values)[:1] not in ((len(times),), (len(times) + 1,)):
            return  # The wrong number of values is reported where the coefficient is used.
        rises = np.sign(np.diff(np.asarray(values, np.float64).reshape(len(values), -1), axis=0))
        is_pulse = (rises[:-1] * rises[1:] < 0).any(axis=1)
        if len(values) == len(times):  # An interpolated pulse spans the gaps on both sides.
            starts, ends = times[:-2], times[2:]
    lengths, kept = ends - starts, ends.astype(np.float32) - starts.astype(np.float32)
    # Times that differ by the rounding of float64 alone are meant to be equal.
    is_pulse = is_pulse & (lengths > 1e-14 * np.abs(ends))
    if (changed := is_pulse & (np.abs(kept - lengths) > _PULSE_SLACK * lengths)).any():
        i = np.argmax(changed)
        raise ValueError(
            f"{name}: the precision of float32 is too low for the piece from {starts[i]:.12g} to "
            f"{ends[i]:.12g}, whose length would be {kept[i]:g}. {REMEDY}"
        )
