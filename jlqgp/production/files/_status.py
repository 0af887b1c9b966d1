"""Status files: the line's state at one moment, as a planner types it or a replay leaves it."""

import math
from typing import TYPE_CHECKING

from jlqgp.production._common.words import NameIndex, listing, quote
from jlqgp.production._documents import Document
from jlqgp.production._errors import InputError
from jlqgp.production.files.plant._fields import check_format, validate
from jlqgp.production.files.text._source import FilePath, read_toml
from jlqgp.production.files.text._write import write_toml

from ._status_schema import StatusFile, WorkstationEntry

if TYPE_CHECKING:
    from jlqgp.production._model.plant import LineState, Plant

FORMAT = 2
_STATUS_WORDS = ("up", "failed", "maintenance")  # in the order of UP, FAILED and MAINTENANCE


def read_status(path: FilePath, plant: "Plant", *, base: "Plant | None" = None) -> "LineState":
    """Read a status file: the state of the line at one moment, to plan or simulate from.

    A workstation that is not listed is up. One with no `age` is taken to have run without a stop
    since time 0, and a `UserWarning` says so if its age matters. So does one if the file has no
    list of the orders that have `shipped`, and some were due by its time: they are taken to have.

    Args:
        path: a TOML file with the `time`, the `stock` after each stage, and a `workstation` list
            with each one's `name`, `status` and `age`. Stocks may be left out only at time 0, where
            they are the plant's own. docs/files.md lists every field.
        plant: the line that the file describes, or a what-if of it.
        base: if `plant` is a what-if, the line that the file describes. The status is then adapted
            to the what-if's workstations, stages and buffers, with a warning for each assumption.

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
    from jlqgp.production._model import status
    from jlqgp.production._model.plant import LineState
    from jlqgp.production._model.what_if_status import adapt_status

    from ._arrays import floats, integers

    document = read_toml(path)
    check_format(document, path, FORMAT)
    stages = (base or plant).stages.names
    for field in document.keys() & {"stock", "rates"}:
        document[field] = _key_by_stage(document[field], stages, f"{path}: {field}")
    file = validate(StatusFile, document, str(path), plant.start)
    if base is not None:
        document = adapt_status(file.model_dump(exclude_none=True), base, plant, path)
        file = validate(StatusFile, document, str(path), plant.start)
    if file.rates is not None and (missing := [n for n in stages if n not in file.rates]):
        raise InputError(f"{path}: rates: stage {quote(missing[0])} is missing. Give all or none.")
    entries = _order_entries(file, plant.workstations.names, path)
    status.check_times(entries, file.time, plant, path)
    stock = status.complete_stock(file.stock, file.time, plant, path)
    ages = status.complete_ages(entries, file.time, plant, path)
    failed, kind_ages = status.complete_kinds(entries, ages, file.time, plant, path)
    since = [entry.since for entry in entries]
    until = [entry.until for entry in entries]
    return LineState(
        time=floats(file.time),
        stock=floats(stock),
        status=integers(_STATUS_WORDS.index(entry.status) for entry in entries),
        age=floats(ages),
        since=None if set(since) == {None} else floats(since),
        until=None if set(until) == {None} else floats(until),
        rates=None if file.rates is None else floats(file.rates[n] for n in stages),
        timer=None if file.timer is None else floats(file.timer),
        failure=plant.failure_kinds and integers(failed),
        failure_ages=plant.failure_kinds and floats(kind_ages),
        shipped=status.check_shipped(file.shipped, stock[-1], file.time, plant, path),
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
    _add_kinds(entries, plant, state)
    document["workstation"] = entries
    document["stock"] = dict(zip(stages, state.stock.tolist(), strict=True))
    if state.rates is not None:
        document["rates"] = dict(zip(stages, state.rates.tolist(), strict=True))
    comment = "The floor's status. Times and ages are in hours; stock is the pieces after a stage."
    write_toml(path, comment, document)


def _add_kinds(entries: list[Document], plant: "Plant", state: "LineState") -> None:
    """Add the kinds of a state to the entries of its workstations, for writing."""
    if (kinds := plant.failure_kinds) is None:
        return
    for j, row in enumerate([] if state.failure is None else state.failure.tolist()):
        if row >= 0 and entries[j]["status"] == "failed":
            entries[j]["failure"] = kinds.names[row]
    for i, age in enumerate([] if state.failure_ages is None else state.failure_ages.tolist()):
        entries[kinds.workstation[i]].setdefault("failure_ages", {})[kinds.names[i]] = age


def _key_by_stage(value: object, names: tuple[str, ...], place: str) -> dict[str, object]:
    """Key the values by the plant's stage names. `value` is a table by name, or a list in order."""
    if not isinstance(value, dict):
        values = value if isinstance(value, list) else [value]
        if len(values) != len(names):
            raise InputError(f"{place}: give one value for each of the stages {listing(names)}.")
        return dict(zip(names, values, strict=True))
    stages = NameIndex(names)
    found = {}
    for key, item in value.items():
        # In TOML, a top-level field written below [stock] becomes a key of that table.
        hint = f"Move {key} above this section." if key in StatusFile.fields() else ""
        if (name := names[stages.find(key, f"{place}: the plant has no stage", hint)]) in found:
            raise InputError(f"{place}: stage {quote(key)} is there twice. Keep one.")
        found[name] = item
    return found


def _order_entries(
    file: StatusFile, names: tuple[str, ...], path: FilePath
) -> list[WorkstationEntry]:
    """One entry for each of the plant's workstations, in the plant's order."""
    stations = NameIndex(names)
    given = {}
    for entry in file.workstation:
        index = stations.find(entry.name, f"{path}: the plant has no workstation")
        if given.setdefault(index, entry) is not entry:
            raise InputError(f"{path}: workstation {quote(entry.name)} is there twice. Keep one.")
    return [given.get(i) or WorkstationEntry(name=name) for i, name in enumerate(names)]
