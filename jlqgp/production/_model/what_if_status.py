"""Make a status that was written for the present plant serve a what-if, and say what that assumes.

A status is here the checked fields of its file: times are in hours, and stocks are by stage.
"""

import math

from jlqgp.production._common.notes import warn
from jlqgp.production._common.when import deadline, when
from jlqgp.production._common.words import fold, listing, quote
from jlqgp.production._documents import Document

from .known import hours_worked
from .plant import Plant


def adapt_status(status: Document, base: Plant, plant: Plant, path: object) -> Document:
    """The status of `base` as one of `plant`. Each assumption is a warning, which names `path`."""
    time = status["time"]
    _warn_of_past_shifts(base, plant, time, path)
    entries = _adapt_entries(status["workstation"], time, base, plant, path)
    stock = _move_stock(status["stock"], time, base, plant, path)
    adapted = status | {"workstation": entries, "stock": _fit_buffers(stock, plant, path)}
    adapted.pop("rates", None)  # a what-if plans anew
    if "shipped" in status:
        # An order that has left plays no part in either plant, so this assumes nothing.
        orders = set(map(fold, plant.demand.order_names))
        dropped = set(map(fold, base.demand.order_names)) - orders
        # One that the what-if splits into lines stays, and is refused: the lines would be owed.
        dropped -= {name.rpartition("/")[0] for name in orders}
        adapted["shipped"] = [n for n in status["shipped"] if fold(n) not in dropped]
    return adapted


def _warn_of_past_shifts(base: Plant, plant: Plant, time: float, path: object) -> None:
    known = _list_extra_shifts(base)
    for opens, closes in _list_extra_shifts(plant):
        if opens < time and (opens, closes) not in known:
            span = f"from {when(opens, plant.start)} to {deadline(closes, plant.start)}"
            effect = "is over by then, so it is neither worked nor charged"
            if closes > time:
                effect = f"has begun, so only its last {closes - time:.3g} h are worked and charged"
            warn(f"{path} is of {when(time, plant.start)}. The extra shift {span} {effect}.")


def _list_extra_shifts(plant: Plant) -> list[tuple[float, float]]:
    if (extra := plant.extra_shifts) is None:
        return []
    return list(zip(extra.opens.tolist(), extra.closes.tolist(), strict=True))


def _adapt_entries(
    entries: list[Document], time: float, base: Plant, plant: Plant, path: object
) -> list[Document]:
    """An entry for each of the what-if's workstations."""
    given = {fold(entry["name"]): entry for entry in entries}
    old = {fold(name): j for j, name in enumerate(base.workstations.names)}
    ages = plant.workstations.age.tolist()
    adapted = []
    for j, name in enumerate(plant.workstations.names):
        entry = _drop_unknown_kinds(given.pop(fold(name), {"name": name}), plant, j, path)
        if fold(name) not in old:
            entry["age"] = ages[j]
            warn(
                f"{path}: the new workstation {quote(name)} is taken to be up, aged {ages[j]:g} h."
            )
        elif "age" not in entry and entry.get("status", "up") == "up":
            # The past was worked by the present plant's calendar.
            worked = hours_worked(base, old[fold(name)], time)
            if not math.isclose(worked, hours_worked(plant, j, time)):
                entry["age"] = ages[j] + worked
        adapted.append(entry)
    if given:
        names = listing(quote(entry["name"]) for entry in given.values())
        warn(
            f"{path}: what it says of {names} is left out, since this what-if has no such "
            "workstation. To have a stop or an age carry over, keep the name in the what-if."
        )
    return adapted


def _drop_unknown_kinds(entry: Document, plant: Plant, workstation: int, path: object) -> Document:
    """A copy of the entry, without the kinds of failure that the workstation does not have here."""
    kinds = plant.failure_kinds
    owned = zip(kinds.names, kinds.workstation, strict=True) if kinds else ()
    known = {fold(name) for name, owner in owned if owner == workstation}
    ages = {name: age for name, age in entry.get("failure_ages", {}).items() if fold(name) in known}
    entry = entry | {"failure_ages": ages}
    if "failure" in entry and fold(entry["failure"]) not in known:
        warn(
            f"{path}: {quote(entry['name'])} has no failure {quote(entry.pop('failure'))} in this "
            "what-if. It is taken to be down all the same."
        )
    return entry


def _move_stock(
    stock: dict[str, float], time: float, base: Plant, plant: Plant, path: object
) -> dict[str, float]:
    """Finished pieces stay finished. Others go by their stage's name, or else by its place."""
    *old, old_last = base.stages.names
    *new, new_last = plant.stages.names
    by_name = {fold(name): name for name in new}
    places = {name: by_name[fold(name)] for name in old if fold(name) in by_name}
    if len(old) == len(new):
        free = (pair for pair in zip(old, new, strict=True) if pair[1] not in places.values())
        places = dict(free) | places
    places[old_last] = new_last
    for name, pieces in stock.items():
        subject = f"{path}: the {pieces:,g} pieces after {quote(name)}"
        if pieces and name not in places:
            warn(f"{subject} are left out, since this what-if has no such stage.")
        elif pieces and fold(places[name]) != fold(name):
            warn(f"{subject} are taken to be after {quote(places[name])}.")
    # At time 0 a stage with no count has the plant's own stock.
    added = [name for name in new if name not in places.values() and time > 0]
    if added:
        warn(f"{path}: no pieces are taken to wait after {listing(map(quote, added))}.")
    moved = {places[name]: pieces for name, pieces in stock.items() if name in places}
    return moved | dict.fromkeys(added, 0.0)


def _fit_buffers(stock: dict[str, float], plant: Plant, path: object) -> dict[str, float]:
    if plant.stages.buffer is None:
        return stock
    rooms = dict(zip(plant.stages.names, plant.stages.buffer.tolist(), strict=True))
    for name, pieces in stock.items():
        if pieces > rooms[name] and not math.isclose(pieces, rooms[name], rel_tol=1e-6):
            warn(
                f"{path}: the {pieces:,g} pieces after {quote(name)} do not fit this what-if's "
                f"buffer. It starts with {rooms[name]:,g}, and the other {pieces - rooms[name]:,g} "
                "are left out, so it may have to make them again."
            )
    return {name: min(pieces, rooms[name]) for name, pieces in stock.items()}
