"""Status files: the line's state at one moment, as a planner types it or a replay leaves it."""

import math
import re
from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np

from jlqgp.production._documents import Document
from jlqgp.production._errors import InputError
from jlqgp.production.files.plant._fields import validate
from jlqgp.production.files.text._notes import warn
from jlqgp.production.files.text._source import FilePath, read_toml
from jlqgp.production.files.text._when import both_ways
from jlqgp.production.files.text._words import fold, listing, quote, suggestion
from jlqgp.production.files.text._write import write_toml

from ._status_kinds import add_kinds, read_kinds
from ._status_schema import ROUNDING, StatusFile, WorkstationEntry

if TYPE_CHECKING:
    from jlqgp.production._model.plant import LineState, Plant

FORMAT = 2
_STATUS_WORDS = ("up", "failed", "maintenance")  # in the order of UP, FAILED and MAINTENANCE


def read_status(path: FilePath, plant: "Plant") -> "LineState":
    """Read a status file: the state of the line at one moment, to plan or simulate from.

    A workstation that is not listed is up. One with no `age` is taken to have run without a stop
    since time 0, and a `UserWarning` says so if its age matters. So does one if the file has no
    list of the orders that have `shipped`, and some were due by its time: they are taken to have.

    Args:
        path: a TOML file with the `time`, the `stock` after each stage, and a `workstation` list
            with each one's `name`, `status` and `age`. Stocks may be left out only at time 0, where
            they are the plant's own. docs/files.md lists every field.
        plant: the line that the file describes.

    Returns:
        A `LineState`, to give as `start` to `plan`, `simulate` and the like.

    Raises:
        InputError: the file cannot be read, or does not fit the plant: for example, a name is
            unknown, the time is outside the plan, or a stock exceeds its buffer.

    Example:
        >>> from pathlib import Path
        >>> from jlqgp import production
        >>> plant = production.read_plant(production.init("tandem").plant)
        >>> _ = Path("now.toml").write_text('''
        ... time = 12
        ... stock = [30, 5]
        ... workstation = [{ name = "2.1", status = "failed" }]
        ... ''')
        >>> state = production.read_status("now.toml", plant)
        >>> float(state.time), state.stock.tolist(), state.status.tolist()
        (12.0, [30.0, 5.0], [0, 1])
    """
    from jlqgp.production._model.plant import LineState

    from ._arrays import floats, integers

    document = read_toml(path)
    _check_format(document, path)
    for field in document.keys() & {"stock", "rates"}:
        document[field] = _by_stage(document[field], plant.stages.names, f"{path}: {field}")
    file = validate(StatusFile, document, str(path), plant.start)
    horizon = float(plant.horizon)
    if not 0 <= file.time < horizon:
        raise InputError(
            f"{path}: time: {both_ways(file.time, plant.start)} is outside the plan. "
            f"Give a time from {both_ways(0, plant.start)} "
            f"to before {both_ways(horizon, plant.start)}."
        )
    stock, entries = _stock(file, plant, path), _entries(file, plant, path)
    if file.rates is not None and (
        missing := [n for n in plant.stages.names if n not in file.rates]
    ):
        raise InputError(f"{path}: rates: stage {quote(missing[0])} is missing. Give all or none.")
    since, until = [entry.since for entry in entries], [entry.until for entry in entries]
    ages = _ages(entries, file.time, plant, path)
    kinds = plant.failure_kinds and read_kinds(entries, ages, file.time, plant, path)
    return LineState(
        time=floats(file.time),
        stock=floats(stock),
        status=integers(_STATUS_WORDS.index(entry.status) for entry in entries),
        age=floats(ages),
        since=None if set(since) == {None} else floats(since),
        until=None if set(until) == {None} else floats(until),
        rates=None if file.rates is None else floats(file.rates[n] for n in plant.stages.names),
        timer=None if file.timer is None else floats(file.timer),
        failure=kinds and integers(kinds.failed),
        failure_ages=kinds and floats(kinds.ages),
        shipped=_read_shipped(file, stock[-1], plant, path),
    )


def write_status(path: FilePath, plant: "Plant", state: "LineState") -> None:
    """Write a status file from which `read_status` gets exactly this state.

    Args:
        path: the TOML file to write. It is written whole or not at all.
        plant: the line, which gives the names of the stages and workstations.
        state: a state of that line, such as the `state` in which a replay ends. To be read again,
            its time must be before the horizon.

    Returns:
        None.

    Raises:
        InputError: the file cannot be written.

    Example:
        >>> from jlqgp import production
        >>> plant = production.read_plant(production.init("paper").plant)
        >>> production.write_status("now.toml", plant, production.LineState.initial(plant))
        >>> production.read_status("now.toml", plant).age.tolist()
        [13.0, 60.0, 0.0, 6.0, 50.0]
    """
    stages = plant.stages.names
    document: Document = {"format": 1, "time": float(state.time)}
    if state.shipped is not None:
        # Only this field needs format 2. Without it, an earlier jlqgp can read the file too.
        document |= {"format": FORMAT, "shipped": list(state.shipped)}
    if state.timer is not None:
        document["timer"] = float(state.timer)
    entries: list[Document] = [
        {"name": name, "status": _STATUS_WORDS[status], "age": age}
        for name, status, age in zip(
            plant.workstations.names, state.status.tolist(), state.age.tolist(), strict=True
        )
    ]
    for field, times in [("since", state.since), ("until", state.until)]:
        if times is not None:
            for entry, time in zip(entries, times.tolist(), strict=True):
                if not math.isnan(time):
                    entry[field] = time
            if not any(field in entry for entry in entries):
                entries[0][field] = "unknown"  # so that the field comes back, and not as None
    add_kinds(entries, plant, state)
    document["workstation"] = entries
    document["stock"] = dict(zip(stages, state.stock.tolist(), strict=True))
    if state.rates is not None:
        document["rates"] = dict(zip(stages, state.rates.tolist(), strict=True))
    comment = "The floor's status. Times and ages are in hours; stock is the pieces after a stage."
    write_toml(path, comment, document)


def _check_format(document: Document, path: FilePath) -> None:
    """Refuse an unknown format. This comes first: a later format may have unknown fields."""
    given = document.get("format", FORMAT)
    if str(given).strip().removesuffix(".0") not in map(str, range(1, FORMAT + 1)):
        raise InputError(
            f"{path}: format: this version of jlqgp reads format 1 or {FORMAT}, not "
            f"{quote(given)}. Upgrade jlqgp, or write format = {FORMAT}."
        )


def _by_stage(value: object, names: tuple[str, ...], place: str) -> dict[str, object]:
    """Key the values by the plant's stage names. `value` is a table by name, or a list in order."""
    if not isinstance(value, dict):
        values = value if isinstance(value, list) else [value]
        if len(values) != len(names):
            raise InputError(f"{place}: give one value for each of the stages {listing(names)}.")
        return dict(zip(names, values, strict=True))
    known, found = {fold(name): name for name in names}, {}
    for key, item in value.items():
        if fold(key) not in known:
            # In TOML, a top-level field written below [stock] becomes a key of that table.
            misplaced = f"Move {key} above this section."
            remedy = misplaced if key in StatusFile.fields() else suggestion(key, names)
            raise InputError(f"{place}: the plant has no stage {quote(key)}. {remedy}")
        if known[fold(key)] in found:
            raise InputError(f"{place}: stage {quote(key)} is there twice. Keep one.")
        found[known[fold(key)]] = item
    return found


def _stock(file: StatusFile, plant: "Plant", path: FilePath) -> list[float]:
    """The stock after each stage, checked against 0 and the buffer."""
    names, buffer = plant.stages.names, plant.stages.buffer
    rooms = [math.inf] * len(names) if buffer is None else buffer.tolist()
    stock = dict(zip(names, plant.stages.stock.tolist(), strict=True)) if file.time == 0 else {}
    stock |= file.stock
    for name, room in zip(names, rooms, strict=True):
        place = f"{path}: stock, stage {quote(name)}"
        if name not in stock:
            raise InputError(f"{place}: it is missing. Add {quote(name)} = PIECES under [stock].")
        if stock[name] < -ROUNDING and name != names[-1]:
            raise InputError(
                f"{place}: {stock[name]:g} is negative, which only the last stage's can be. "
                "Give 0 or more."
            )
        if stock[name] > room * (1 + ROUNDING) + ROUNDING:
            raise InputError(
                f"{place}: {stock[name]:g} does not fit the buffer of {room:g}. "
                "Correct it, or raise buffer in the plant file."
            )
    return [stock[name] for name in names]


def _entries(file: StatusFile, plant: "Plant", path: FilePath) -> list[WorkstationEntry]:
    """One entry for each of the plant's workstations, in the plant's order."""
    names = plant.workstations.names
    known, given = {fold(name) for name in names}, {}
    for entry in file.workstation:
        place = f"{path}: workstation {quote(entry.name)}"
        if fold(entry.name) not in known:
            raise InputError(f"{place}: the plant has none such. {suggestion(entry.name, names)}")
        if given.setdefault(fold(entry.name), entry) is not entry:
            raise InputError(f"{place}: it is there twice. Keep one.")
        if plant.failure_kinds is None and (entry.failure or entry.failure_ages):
            raise InputError(f"{place}: the plant file gives it no failure list. Drop the kind.")
        if message := _stop_times_error(entry, file.time, plant.start):
            raise InputError(f"{place}: {message}")
    return [given.get(fold(name)) or WorkstationEntry(name=name) for name in names]


def _stop_times_error(entry: WorkstationEntry, time: float, start: datetime | None) -> str | None:
    """What is wrong with an entry's `since` and `until`, or None."""
    since, until = (math.nan if t is None else t for t in (entry.since, entry.until))
    if entry.status == "up" and not (math.isnan(since) and math.isnan(until)):
        return (
            'since and until are for a stop. Add status = "failed" or "maintenance", or drop them.'
        )
    if since > time + ROUNDING or math.isinf(since):
        return (
            f"since, {both_ways(since, start)}, is not by {both_ways(time, start)}. "
            "Give when the stop began."
        )
    if until < time - ROUNDING:
        return (
            f"until, {both_ways(until, start)}, is before the time of this status, "
            f"{both_ways(time, start)}. Give when the stop will end, not how long it lasts."
        )
    return None


def _ages(
    entries: list[WorkstationEntry], time: float, plant: "Plant", path: FilePath
) -> list[float]:
    """Each workstation's age: as given, or else its initial age plus the working time so far."""
    from jlqgp.production._model.known import hours_worked

    stations = plant.workstations
    count = len(entries)
    initial_ages, max_lives = stations.age.tolist(), stations.max_life.tolist()
    shape, after_repair, after_pm = (
        np.full(count, default) if values is None else np.asarray(values)
        for values, default in [
            (stations.weibull_shape, 1),
            (stations.age_after_repair, 0),
            (stations.age_after_pm, 0),
        ]
    )
    age_matters = (
        np.isfinite(max_lives) | np.isfinite(np.asarray(stations.pm_interval)) | (shape != 1)
    )
    ages, assumed = [], []
    for i, entry in enumerate(entries):
        worked = hours_worked(plant, i, time)
        age = initial_ages[i] + worked if entry.age is None else entry.age
        place = f"{path}: workstation {quote(entry.name)}"
        share_kept = {"up": 1, "failed": after_repair[i], "maintenance": after_pm[i]}[entry.status]
        if (
            entry.status == "failed"
            and plant.failure_kinds
            and i in plant.failure_kinds.workstation
        ):
            share_kept = 1  # the repair of a further kind leaves this age as it is
        if entry.age is None and not share_kept:
            age = min(age, max_lives[i])  # the current stop resets the age, so any will do
        elif age > max_lives[i] or (age == max_lives[i] and entry.status == "up"):
            message = "the age is missing" if entry.age is None else f"age {age:g} is too high"
            raise InputError(
                f"{place}: {message}. Give its working hours since the last repair or maintenance, "
                f"below max_life {max_lives[i]:g}."
            )
        elif entry.age is None and age_matters[i] and worked > 0:
            assumed.append(f"{entry.name} ({age:g} h)")
        ages.append(age)
    if assumed:
        warn(
            f"{path}: no age is given for {listing(assumed)}. Each is taken to have run without a "
            "stop since time 0. Add age if it has not."
        )
    return ages


def _read_shipped(
    file: StatusFile, finished: float, plant: "Plant", path: FilePath
) -> tuple[str, ...] | None:
    """The value of `LineState.shipped`. `finished` is the stock after the last stage."""
    names = plant.demand.order_names
    dues = zip(names, plant.demand.due.tolist(), strict=True)
    fallen_due = [name for name, due in dues if due <= file.time and file.time > 0]
    if file.shipped is None:
        if fallen_due:
            _warn_of_assumption(fallen_due, finished, path)
        return None
    known = {fold(name): name for name in names}
    for name in file.shipped:
        if fold(name) not in known:
            if lines := [n for n in names if fold(n.rpartition("/")[0]) == fold(name)]:
                raise InputError(
                    f"{path}: shipped: the order {quote(name)} has the lines "
                    f"{listing(map(quote, lines))}. List each one that has left."
                )
            nearest = f"{suggestion(name, names)} " if names else ""
            raise InputError(
                f"{path}: shipped: the plant has no order {quote(name)}. {nearest}If it has left "
                "the order book, take it off this list too."
            )
    shipped = dict.fromkeys(known[fold(name)] for name in file.shipped)
    owed = [name for name in fallen_due if name not in shipped]
    # The order book numbers the rows that repeat an order's name.
    if repeats := [name for name in owed if re.sub(r" \(\d+\)$", "", name) in shipped]:
        warn(
            f"{path}: shipped names only the first row of an order, so {listing(repeats)} is taken "
            "to be owed still. Add to shipped each row that has left, under its numbered name."
        )
    if finished <= -1 and owed:
        warn(
            f"{path}: all of {listing(owed)} is taken to be owed, on top of the {-finished:,g} "
            "pieces of negative finished stock. If those are an order's rest, add it to shipped."
        )
    return tuple(shipped)


def _warn_of_assumption(names: list[str], finished: float, path: FilePath) -> None:
    verb = "is" if len(names) == 1 else "are"
    stock = f", so the {finished:,g} finished pieces count as free" if finished >= 1 else ""
    warn(
        f"{path}: {listing(names)} fell due by then, and {verb} taken to have shipped{stock}. To "
        f"say what has left, add a line such as shipped = [{quote(names[0], 200)}] at the top, or "
        "shipped = [] if nothing has."
    )
