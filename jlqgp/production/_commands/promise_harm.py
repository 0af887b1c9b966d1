"""What one more order does to those that are promised already, path by path.

A chance of being late does not show it: an order that is late anyway can still lose its pieces.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jlqgp._backend.threads import Workers
from jlqgp.production._model.capacity import capacity
from jlqgp.production._model.known import start_time
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._statistics.sampling import seed_key
from jlqgp.production.policies import FlatOutPolicy

from .outcomes import SHIP_LEVELS, follow_paths

ByPath = Float[np.ndarray, "orders paths"]
# An order may lose 1% of its quantity, and of the time until it is due. Half of that is a margin
# for the sampling error of whoever checks it on other paths.
_MOST_LOSS = 0.005
# The share of the new order that may come out of another one, on average. Without this limit, a
# small order could be served wholly from the pieces that a late customer is waiting for.
_MOST_TAKEN = 0.1


class Deliveries(NamedTuple):
    """How each order fares on each path, if the line runs flat out.

    Attributes:
        short: the pieces that it lacks when it is due.
        ships: when it is complete and leaves. Past the horizon, the line is taken to go on at its
            long-run capacity.
    """

    short: ByPath
    ships: ByPath


def follow_deliveries(
    plant: Plant, start: LineState | None, seed: int, paths: int, workers: Workers
) -> Deliveries:
    """The deliveries of all the plant's orders, on at most `paths` paths."""
    accounts = follow_paths(plant, FlatOutPolicy(), seed_key(seed), start, paths, workers)
    beyond = float(plant.horizon) + accounts.owed / np.min(np.asarray(capacity(plant).mean))
    when_late = np.where(np.isfinite(accounts.shipped), accounts.shipped, beyond)
    now = start_time(start)
    when_due = np.maximum(np.asarray(plant.demand.due), now)[:, None]
    return Deliveries(accounts.short, np.where(accounts.short > 0, when_late, when_due))


def find_harmed(
    plant: Plant, now: float, quantity: float, before: Deliveries, after: Deliveries
) -> Bool[np.ndarray, " orders"]:
    """Which of the plant's orders would ship shorter, or later, for `quantity` more pieces."""
    pieces = np.minimum(_MOST_LOSS * np.asarray(plant.demand.quantity), _MOST_TAKEN * quantity)
    lead_time = np.asarray(plant.demand.due) - now
    hours = _MOST_LOSS * lead_time
    harmed = _upper_mean(after.short - before.short) > pieces
    harmed |= _upper_mean(after.ships - before.ships) > hours
    harmed |= _delay_of_percentiles(before.ships, after.ships, float(plant.horizon)) > hours
    # An overdue order is served first, whatever is promised.
    return harmed & (lead_time > 0)


def _upper_mean(values: ByPath) -> Float[np.ndarray, " orders"]:
    """Each row's mean, plus two standard errors."""
    return values.mean(axis=1) + 2 * values.std(axis=1) / math.sqrt(values.shape[1])


def _delay_of_percentiles(
    before: ByPath, after: ByPath, horizon: float
) -> Float[np.ndarray, " orders"]:
    """The largest delay of the ship times that a plan shows.

    Such a percentile can jump by a night, or past the horizon. So every rank counts that other
    paths might put in its place, within three standard errors.
    """
    paths = before.shape[1]
    ranks = (np.arange(paths) + 0.5) / paths
    near = np.zeros(paths, bool)
    for level in np.array(SHIP_LEVELS) / 100:
        near |= np.abs(ranks - level) <= 3 * math.sqrt(level * (1 - level) / paths)
    old = np.sort(before, axis=1)[:, near]
    new = np.sort(after, axis=1)[:, near]
    delay = np.where((old <= horizon) & (new > horizon), np.inf, new - old)
    return delay.max(axis=1, initial=0)
