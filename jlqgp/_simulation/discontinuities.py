"""The part of a gradient that comes from a step in a user's function, which no derivative sees.

Along a short line in the space of states, the mean of a function changes as its step moves: by the
step's height times the shift of the fraction at which the line meets it. `switchboard` gives both.
The height is the change in the result when the switch is thrown, and the shift follows from the
derivative of the switch's level, for the state and for the step's own place alike.

For the closed loop's slopes, the line is a path's own step: see `crossings`. For a function that is
read at one instant, such as a final cost, it is a random line through the state, and so a kernel.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, PyTree

from jlqgp._backend.capture import closure_converted
from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import Tree
from jlqgp._common.derivatives import refuse_derivative, refuse_second_derivative

from .columns import Mask, PerPath, sum_of_rows
from .curved_levels import find_straight_piece, label_levels
from .draws import Dice
from .switchboard import Levels, Recording, open_board, record

# The half-width of a kernel, in standard deviations of the paths. For a normal distribution its
# bias is under 0.5% within one deviation of the mean, and 2% at two and a half.
KERNEL = 0.15
# The paths that each is compared with, by their places. Each short pattern in the rows of x0
# divides one of these. None is odd, or the two sides of an antithetic pair would be a group.
_PARTNERS = 12, 2, 10, 14, 16, 18
_NORMAL_GAP = 0.36  # what `measure_spread` leaves of the gaps in a normal sample, in deviations
_TIE = 1e-3  # the part of a line within which two switches are taken to be at one place
_OFF_EDGE = (
    0.25  # the part of its change by which a level may miss its edge, unless it jumps itself
)

_OPAQUE = (
    "There is {obstacle} in {what}. It may step there, which the gradient cannot count. Compare "
    "outside any loop, and search tables of at most 512 entries. If it is continuous, give that "
    "part a jax.custom_jvp. For a coefficient, slope_width= serves too."
)
_UNCOUNTED = (
    "The gradient cannot count a step in {what}, which compares or rounds its input. If it is "
    "continuous, write it with jnp.maximum or jnp.clip. Otherwise round the step off, as "
    "jax.nn.sigmoid does."
)
KINKED = (
    "A second derivative along paths misses the curvature at a kink or a step, and here there is "
    "one in {what}. Take differences of the gradient, with one key and dt=, or use jlqgp.moments."
)


class Crossing(NamedTuple):
    """Where each path's line meets a switch. If it meets several, one stands for them all."""

    fraction: PerPath
    number: PerPath  # of those that it meets
    chosen: Bool[Array, "switches paths"]
    edge: PerPath  # the chosen switch's level there
    rise: PerPath  # of that level along the line; 1 where there is none
    before: Levels  # the labels just before it, with NaN for the switches that are elsewhere
    after: Levels

    def distance(self, levels: Levels) -> PerPath:
        """How far along the line the chosen switch lies from a point with these levels."""
        return (self.edge - sum_of_rows(jnp.where(self.chosen, levels, 0))) / self.rise

    def is_true(self, distance: PerPath) -> Mask:
        """Whether the switch is where it was thought to be. If not, another one threw it."""
        return (self.number > 0) & (jnp.abs(distance) < _OFF_EDGE)


def find_crossing(
    first: Levels, last: Levels, is_rounding: Bool[np.ndarray, "switches 1"], uniform: PerPath
) -> Crossing:
    """The switch between the levels at each line's ends, which is picked by a `uniform` number."""
    first, last = stop_gradient((first, last))
    label_of = functools.partial(label_levels, is_rounding=is_rounding)
    rises = last - first
    counts = jnp.where(jnp.isfinite(rises), jnp.abs(label_of(last) - label_of(first)), 0)
    earlier = _sum_of_earlier(counts)
    count = sum_of_rows(counts)
    # A rounding may have several edges on one line, and each is as likely to be picked.
    place = jnp.ceil(uniform * count) - 1 - earlier
    chosen = (place >= 0) & (place < counts)
    edges = jnp.where(is_rounding, label_of(jnp.minimum(first, last)) + 1 + place, 0)
    edge, level, rise = (sum_of_rows(jnp.where(chosen, x, 0)) for x in (edges, first, rises))
    rise = jnp.where(count > 0, rise, 1)
    fraction = (edge - level) / rise

    # Switches that share one place are thrown in their order, so that each has its own height.
    levels = first + fraction * rises
    edges = jnp.where(is_rounding, label_of(levels + 0.5), 0)
    is_here = chosen | ((counts > 0) & (jnp.abs(levels - edges) <= _TIE * jnp.abs(rises)))
    below = edges - is_rounding

    def labels(is_thrown: Array) -> Levels:
        return jnp.where(is_here, below + (is_thrown == (rises > 0)), jnp.nan)

    is_earlier = place >= counts
    return Crossing(
        fraction, count, chosen, edge, rise, labels(is_earlier), labels(is_earlier | chosen)
    )


def _sum_of_earlier(counts: Levels) -> Levels:
    """A cumulative sum without each row's own entry. A kernel can hold a short one as a product."""
    if len(counts) > 48:
        return jnp.cumsum(counts, axis=0) - counts
    return matmul(jnp.tri(len(counts), k=-1, dtype=counts.dtype), counts)


def measure_spread(x: Float[Array, "*rows paths"]) -> Float[Array, "*rows paths"]:
    """For each path, the standard deviation of those around it; for a normal sample, of them all.

    Paths that jumped, or started elsewhere, must not widen the kernel of a tight group.
    """
    x = stop_gradient(x)

    def mean(x: Array) -> Array:  # as a product, which a kernel can hold
        rows = x.reshape(-1, x.shape[-1])
        return matmul(rows, jnp.full((x.shape[-1], 1), 1 / x.shape[-1])).reshape(*x.shape[:-1], 1)

    gaps = jnp.stack([jnp.abs(x - jnp.roll(x, shift, axis=-1)) for shift in _PARTNERS])
    is_apart = gaps[0] > 100 * jnp.finfo(x.dtype).eps * jnp.abs(x)
    # From the first path on, so that paths that are all alike have a spread of exactly 0.
    x -= x[..., :1]
    overall = (np.pi / 2) ** 0.5 * mean(jnp.abs(x - mean(x)))
    # The gaps between groups drop out as the mean gap is taken again of those that lie near it.
    gap = overall
    for _ in range(3):
        is_near = (is_apart & (gaps[0] < 1.5 * gap)).astype(x.dtype)
        share = mean(is_near)
        gap = jnp.where(share > 0, mean(is_near * gaps[0]) / jnp.where(share > 0, share, 1), gap)
    tight = gap / _NORMAL_GAP
    is_in_group = (functools.reduce(jnp.minimum, gaps) < 4 * tight) & (2 * tight < overall)
    return jnp.where(is_in_group, tight, overall)


def count_steps(
    function: Callable[[Tree], Array],
    state: Tree,
    widths: Callable[[], Tree],
    dice: Dice | None,
    what: str,
    is_rate: bool = False,
) -> Array:
    """`function(state)`, with a gradient that counts its steps by a kernel of these half-widths.

    The state's arrays and the result have the paths on their last axis. The widths may lack it.
    `what` names the function in an error. With no dice no gradient is wanted, and none is counted.
    """
    if dice is None:
        with open_board(None):
            return function(state)
    paths = jax.tree.leaves(state)[0].shape[-1]

    def run(state: Tree, labels: Levels | None = None) -> Recording[Array]:
        return record(functools.partial(function, state), paths, labels)

    here = run(state)
    value = guard(here, here.result, what)
    if not here.has_switches:
        return value
    uniform, line = _draw_line(state, widths(), dice)

    def at(fraction: PerPath) -> Tree:
        return jax.tree.map(lambda x, half: x + (2 * fraction - 1) * half, state, line)

    levels_at = closure_converted(lambda fraction: run(at(fraction)).levels, uniform)
    levels_at, middle = stop_gradient((levels_at, here.levels))
    piece = find_straight_piece(levels_at, middle, here.is_rounding, uniform)
    crossing = find_crossing(piece.levels[0], piece.levels[2], here.is_rounding, piece.uniform)
    point = at(piece.start + piece.length * crossing.fraction)
    distance = crossing.distance(run(point).levels)
    old, new = (run(point, labels).result for labels in (crossing.before, crossing.after))
    height = (old - new) * (crossing.number * piece.length / piece.chance)
    if is_rate:  # Its slope is felt only through events, so it is shared out where they happen.
        height *= 2 * value / (old + new)
    return value + attach_slope(height, crossing.is_true(distance), distance)


def _draw_line(state: Tree, widths: Tree, dice: Dice) -> tuple[PerPath, Tree]:
    """A uniform number for each path, and half of its line.

    Each entry moves by a random share of its width, up or down, so that no edge is parallel to the
    line. The times of a saved path share that share, and so keep their differences.
    """
    arrays, structure = jax.tree.flatten(state)
    rows = [len(x) if x.ndim > 1 else 1 for x in arrays]
    uniform, *shares = jnp.split(dice.roll(1 + sum(rows)), np.cumsum([1, *rows[:-1]]))
    halves = []
    for x, width, share in zip(arrays, jax.tree.leaves(widths), shares, strict=True):
        share = 2 * share - 1
        share += jnp.where(share > 0, 0.5, -0.5)
        share = share.reshape(len(share), *[1] * (x.ndim - 2), -1) if x.ndim > 1 else share[0]
        halves.append(stop_gradient(width if width.ndim == x.ndim else width[..., None]) * share)
    return uniform[0], structure.unflatten(halves)


def guard(found: Recording, value: PyTree, what: str) -> PyTree:
    """The value, which refuses the derivatives that the recorded functions would get wrong."""
    board = found.board
    if board.obstacle is not None:
        message = _OPAQUE.format(what=what, obstacle=board.obstacle)
        value = refuse_derivative(value, board.arguments, message)
    if board.has_kinks or found.has_switches:
        value = refuse_second_derivative(value, KINKED.format(what=what))
    return value


def refuse_steps(found: Recording, value: PyTree, what: str) -> PyTree:
    """`guard`, for functions in which no step can be counted."""
    if found.has_switches:
        value = refuse_derivative(value, found.board.arguments, _UNCOUNTED.format(what=what))
    return guard(found, value, what)


def attach_slope(height: Array, counts: Mask, distance: PerPath) -> Array:
    """Zeros, whose derivative is the `height` times that of `distance` on the paths that count."""
    # A branch may be no number beyond its own side of a step that has no height.
    height = stop_gradient(jnp.where(counts & jnp.isfinite(height), height, 0))
    return _attach_slope(height, jnp.where(counts, distance, 0))


@jax.custom_jvp
def _attach_slope(height: Array, distance: PerPath) -> Array:
    return jnp.zeros_like(height)


_attach_slope.defjvps(None, lambda tangent, _, height, distance: height * tangent)
