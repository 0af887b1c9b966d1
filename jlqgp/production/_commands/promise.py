"""The earliest time for which one more order can safely be promised."""

import dataclasses
import functools
import math
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jlqgp._backend.modes import in_plain_mode
from jlqgp._backend.threads import TaskProgress, Workers
from jlqgp.production._documents import Document
from jlqgp.production._errors import InputError
from jlqgp.production._model.known import spells, start_time
from jlqgp.production._model.open_orders import find_open
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._simulator.budgets import affordable_paths, workload
from jlqgp.production._simulator.placement import on_cpu_by_default
from jlqgp.production._simulator.simulate import check_request
from jlqgp.production._statistics.estimates import Probability
from jlqgp.production._statistics.sampling import seed_key, tally
from jlqgp.production.policies import FlatOutPolicy

from .promise_harm import Deliveries, find_harmed, follow_deliveries
from .requests import check_service, warn_of_a_long_wait

Value = TypeVar("Value")
_TIMES_AN_HOUR = 4  # due times are tried to the quarter of an hour
_MOST_RISE = 0.01  # by which the risk of another order may grow
_PROBES = 24  # due times that one simulation tries
_USUAL_RUNS = 8  # simulations in a search that succeeds


@dataclasses.dataclass(frozen=True)
class Offer:
    """A quantity that can be promised.

    Attributes:
        quantity: the pieces.
        due: the earliest safe due time, in hours.
        chance: the chance that the order is then on time.
    """

    quantity: float
    due: float
    chance: Probability


@dataclasses.dataclass(frozen=True)
class Promise:
    """The result of `promise`. Every chance is that of a line which runs flat out.

    Attributes:
        quantity: the pieces that were asked for.
        service: the chance of being on time that was asked for.
        due: the earliest safe due time, in hours; None if there is none within the horizon.
        chance: the chance that the order is on time, if it has a `due`.
        most: if it has none, the largest whole `quantity` that can be promised, with its `due` and
            `chance`; otherwise None, as it is if not even one piece can.
        orders: for each open order, its chance of being late `before` and `after` the promise, or
            that of the `most`.
        paths: how many paths the chances come from.
        all_on_time: the chance that all demand is then on time, the other orders too, which is what
            a service level of `plan` counts; None if nothing can be promised.
        pieces_short: for each open order, the mean pieces that it lacks when it is due, `before`
            and `after`. Paths on which it is on time count as 0.
        ship_times: for each open order, the mean hour at which it leaves, `before` and `after`.
    """

    quantity: float
    service: float
    due: float | None
    chance: Probability | None
    most: Offer | None
    orders: dict[str, dict[str, Probability]]
    paths: int
    all_on_time: Probability | None = None
    pieces_short: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)
    ship_times: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)

    def to_dict(self) -> Document:
        """Return the result as plain data, with the keys of `jlqgp promise --json`."""
        return dataclasses.asdict(self)


@on_cpu_by_default
@in_plain_mode
def promise(
    plant: Plant,
    quantity: float,
    *,
    service: float = 0.95,
    start: LineState | None = None,
    seed: int = 0,
    paths: int | None = None,
    progress: TaskProgress | None = None,
) -> Promise:
    """Find the earliest due time at which one more order is on time with a given chance.

    The new order must not harm another. It may not raise its chance of being late by more than one
    point, its mean pieces short by 1% of its quantity, or its ship time by 1% of the time until it
    is due. The line is taken to run flat out, which no plan can better. To keep the promise, add
    the order to the plant, and `plan` with the same `service` if `all_on_time` reaches that, or
    else with the policy "flat-out".

    Args:
        plant: the line with its present orders, from `read_plant`.
        quantity: the pieces in the new order.
        service: the least chance of being on time. The estimate must exceed it by two standard
            errors.
        start: the state to start from; by default `LineState.initial(plant)`.
        seed: the seed of the random draws.
        paths: how many paths each simulation has. By default, enough to see about 1,500 late ones,
            within a budget of work.
        progress: called as `progress(task, done, total)` while work goes on, possibly from other
            threads.

    Returns:
        The `due` time, to a quarter of an hour, and its `chance`. If no time within the horizon is
        safe, they are None, and `most` is the largest quantity that can be promised.

    Raises:
        InputError: `quantity` is not positive, `service` is not between 0 and 1, or another
            argument is out of range or does not fit the plant.

    Example:
        >>> import jax
        >>> from jlqgp import production
        >>> jax.config.update("jax_enable_x64", True)
        >>> plant = production.read_plant(production.init("tandem").plant)
        >>> found = production.promise(plant, 200, service=0.9, paths=3000)
        >>> 20 < found.due < 60  # with no stop, the 10 spare pieces an hour would take 20 hours
        True
        >>> found.chance.mean > 0.9
        True
    """
    if isinstance(quantity, bool) or not (
        isinstance(quantity, int | float | np.number) and 0 < quantity < math.inf
    ):
        raise InputError(f"The quantity is {quantity!r}. Give a number of pieces above 0.")
    check_service(service)
    check_request(plant, FlatOutPolicy(), 1 if paths is None else paths, start)
    if paths is None:
        most = affordable_paths([(plant, FlatOutPolicy())], 0.05)
        paths = min(max(math.ceil(1500 / (1 - service)), 2**14), most)
    warn_of_a_long_wait(_USUAL_RUNS * workload(plant).testing_seconds(1, paths), "--paths 100")
    search = _Search(plant, service, start, seed, paths, Workers(progress))
    asked = search.earliest(float(quantity))
    found = asked or search.largest(float(quantity))
    late = search.before.late, (search.before if found is None else found.chances).late
    deliveries = search.deliveries, search.deliveries if found is None else found.deliveries
    return Promise(
        quantity=float(quantity),
        service=service,
        due=asked and asked.offer.due,
        chance=asked and asked.offer.chance,
        most=None if asked or not found else found.offer,
        orders=_pair_by_order(plant, start, *late),
        paths=paths,
        all_on_time=found and found.chances.all_on_time,
        pieces_short=_pair_by_order(plant, start, *(x.short.mean(1).tolist() for x in deliveries)),
        ship_times=_pair_by_order(plant, start, *(x.ships.mean(1).tolist() for x in deliveries)),
    )


def _pair_by_order(
    plant: Plant, start: LineState | None, before: list[Value], after: list[Value]
) -> dict[str, dict[str, Value]]:
    """Each open order's value without the promise, and with it."""
    return {
        plant.demand.order_names[i]: {"before": before[i], "after": after[i]}
        for i in np.flatnonzero(find_open(plant, start))
    }


class _Chances(NamedTuple):
    late: list[Probability]  # that each of the plant's orders is late
    on_time: list[Probability]  # that the new one is on time, at each time that was tried
    all_on_time: Probability


class _Found(NamedTuple):
    offer: Offer
    chances: _Chances
    deliveries: Deliveries


@dataclasses.dataclass(frozen=True)
class _Search:
    """Tries due times for one more order, always on the same random paths."""

    plant: Plant
    service: float
    start: LineState | None
    seed: int
    paths: int
    workers: Workers

    @property
    def now(self) -> float:
        return start_time(self.start)

    @functools.cached_property
    def before(self) -> _Chances:
        """The chances without the new order."""
        return self._simulate([], 0.0)

    @functools.cached_property
    def deliveries(self) -> Deliveries:
        """The deliveries without the new order. One of no pieces keeps the program the same."""
        return self._follow(float(self.plant.horizon), 0.0)

    @functools.cached_property
    def _marks(self) -> list[float]:
        """Times between which the chance of being on time only rises, or only falls.

        It drops where another order takes its turn first, and turns where work or demand changes.
        """
        plant, demand = self.plant, self.plant.demand
        due = np.asarray(demand.due)
        just_before = (np.ceil(due * _TIMES_AN_HOUR) - 1) / _TIMES_AN_HOUR
        just_after = (np.floor(due * _TIMES_AN_HOUR) + 1) / _TIMES_AN_HOUR
        first = (math.floor(self.now * _TIMES_AN_HOUR) + 1) / _TIMES_AN_HOUR
        stops = [] if plant.planned_stops is None else plant.planned_stops.begins
        known = [
            [first, plant.horizon],
            due,
            just_before,
            just_after,
            spells(plant).ravel(),
            demand.starts,
            stops,
        ]
        marks = np.unique(np.concatenate(known))
        return marks[(marks > self.now) & (marks <= plant.horizon)].tolist()

    def earliest(self, quantity: float, exact: bool = True) -> _Found | None:
        """The earliest safe due time that harms no other order. Unless `exact`, any such time."""
        marks = self._marks
        only_after = self.now
        for at in range(0, len(marks), _PROBES):
            batch = marks[at : at + _PROBES]
            if batch[-1] <= only_after:
                continue
            for i, chance in enumerate(self._simulate(batch, quantity).on_time, at):
                if marks[i] <= only_after or not self._is_safe(chance):
                    continue
                after = marks[i - 1] if i else self.now
                due = self._first_safe(after, marks[i], quantity) if exact else marks[i]
                found = self._try_order(due, quantity)
                if not (harmed := self._list_harmed(found)):
                    return found
                # An order that it harms is spared only if that is served first.
                only_after = max(harmed)
        return None

    def _try_order(self, due: float, quantity: float) -> _Found:
        chances = self._simulate([due], quantity, keeps=True)
        offer = Offer(quantity, due, chances.on_time[0])
        return _Found(offer, chances, self._follow(due, quantity))

    def _list_harmed(self, found: _Found) -> list[float]:
        """The due times of the orders that would suffer from this offer."""
        plant = self.plant
        harmed = find_harmed(
            plant, self.now, found.offer.quantity, self.deliveries, found.deliveries
        )
        # The chances have more paths, but only the deliveries put the new order first in a tie.
        late_before = np.mean(self.deliveries.short > 0, axis=1)
        harmed |= np.mean(found.deliveries.short > 0, axis=1) - late_before > _MOST_RISE
        pairs = zip(found.chances.late, self.before.late, strict=True)
        harmed |= np.array([new.mean - old.mean > _MOST_RISE for new, old in pairs], bool)
        return np.asarray(plant.demand.due)[harmed & find_open(plant, self.start)].tolist()

    def largest(self, too_many: float) -> _Found | None:
        """The largest whole quantity under `too_many` that can be promised, by bisection."""
        plant = self.plant
        stock = (self.start or LineState.initial(plant)).stock
        limit = np.maximum(stock, 0).sum() + plant.workstations.rate.sum() * plant.horizon
        low, high = 0, math.ceil(min(too_many, float(limit) + 2))
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self.earliest(middle, exact=False) else (low, middle)
        return self.earliest(float(low)) if low else None

    def _first_safe(self, unsafe: float, safe: float, quantity: float) -> float:
        """Narrow down two neighbouring marks to the first quarter of an hour that is safe."""
        while True:
            first, last = (
                math.floor(unsafe * _TIMES_AN_HOUR) + 1,
                math.ceil(safe * _TIMES_AN_HOUR) - 1,
            )
            if first > last:
                return safe
            times = (np.unique(np.linspace(first, last, _PROBES).round()) / _TIMES_AN_HOUR).tolist()
            for time, chance in zip(times, self._simulate(times, quantity).on_time, strict=True):
                if self._is_safe(chance):
                    safe = time
                    break
                unsafe = time

    def _is_safe(self, on_time: Probability) -> bool:
        error = math.sqrt(on_time.mean * (1 - on_time.mean) / self.paths)
        return on_time.mean - 2 * error >= self.service

    def _simulate(self, times: list[float], quantity: float, keeps: bool = False) -> _Chances:
        """The chances with the new order at each of `times`, served last of those due then.

        Each time gets an order and, unless it `keeps` the pieces, one of the opposite quantity that
        gives them back at once. So one run tries many times, and none disturbs the next. There are
        always as many of these, so that every run shares one compilation.
        """
        due = np.full((_PROBES, 2), float(self.plant.horizon))
        due[: len(times)] = np.reshape(times, (-1, 1))
        sizes = np.zeros((_PROBES, 2))
        sizes[: len(times)] = quantity, 0 if keeps else -quantity
        plant = _add_orders(self.plant, due, sizes)
        runs = [(plant, FlatOutPolicy())]
        key = seed_key(self.seed)
        result = tally(runs, key, self.paths, self.start, self.workers, "Trying due times")
        late = list(result.metrics(0, plant.demand.order_names).orders.values())
        count = len(self.plant.demand.order_names)
        probes = late[count : count + 2 * len(times) : 2]
        on_time = [Probability.of(1 - chance.mean, self.paths) for chance in probes]
        all_on_time = Probability.of(1 - result.probability("any_miss", 0).mean, self.paths)
        return _Chances(late[:count], on_time, all_on_time)

    def _follow(self, due: float, quantity: float) -> Deliveries:
        """The deliveries of the plant's orders, with the new one served first of those due then.

        It would be, if it were typed into the plant file and they came from the order book.
        """
        sooner = np.nextafter(np.asarray(due, self.plant.demand.due.dtype), 0)
        plant = _add_orders(self.plant, sooner, quantity)
        found = follow_deliveries(plant, self.start, self.seed, self.paths, self.workers)
        return Deliveries(found.short[:-1], found.ships[:-1])


def _add_orders(plant: Plant, due: ArrayLike, quantity: ArrayLike) -> Plant:
    """The plant with these orders listed last, and with no fees, which do not matter here."""
    demand = plant.demand
    dtype = demand.due.dtype
    # A name in a file holds no control character, so these are new.
    names = (f"\0{number}" for number in range(np.size(due)))
    demand = dataclasses.replace(
        demand,
        due=np.append(demand.due, due).astype(dtype),
        quantity=np.append(demand.quantity, quantity).astype(dtype),
        order_names=(*demand.order_names, *names),
        late_fee=None,
    )
    return dataclasses.replace(plant, demand=demand)
