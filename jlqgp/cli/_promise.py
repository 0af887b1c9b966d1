"""The command `promise`, and what it prints."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from jlqgp import production
from jlqgp.production import InputError
from jlqgp.production._common.when import deadline
from jlqgp.production.report._words import amount, percent, pieces

from ._app import app
from ._cautions import list_cautions, repeat_cautions
from ._inputs import parse_service, read_line
from ._options import Json, Paths, Seed, Status
from ._output import print_json, print_table, progress_bar, say

if TYPE_CHECKING:
    from jlqgp.production import Plant, Promise

# A service level guards this order only if little else is late: by this much, at most.
_NEARLY = 0.02


@app.command
def promise(
    plant: Path,
    quantity: Annotated[str, Parameter(allow_leading_hyphen=True)],
    /,
    *,
    service: Annotated[str, Parameter(allow_leading_hyphen=True)] = "95%",
    status: Status = None,
    seed: Seed = 0,
    paths: Paths = None,
    json: Json = False,
) -> None:
    """Find the earliest safe due time for one more order.

    Parameters
    ----------
    plant
        The plant file, with the orders that are promised already.
    quantity
        The pieces in the new order.
    service
        The least chance that it is on time, as 0.95 or 95%.
    """
    level = parse_service(service)
    count = _parse_quantity(quantity)
    assert level is not None
    with progress_bar() as progress:
        line, start = read_line(plant, status, progress)
        warnings = list_cautions()
        result = production.promise(
            line, count, service=level, start=start, seed=seed, paths=paths, progress=progress
        )
    if json:
        print_json({"warnings": warnings} | result.to_dict())
    else:
        repeat_cautions(warnings)
        _show(line, result)


def _parse_quantity(text: str) -> float:
    from jlqgp.production.files.text._quantities import number

    try:
        if 0 < (count := number(text)) < float("inf"):
            return count
    except ValueError:
        pass
    raise InputError(f"QUANTITY {text}: give a number of pieces above 0, such as 1200.")


def _show(plant: "Plant", result: "Promise") -> None:
    level, offer = f"{100 * result.service:.6g}%", result if result.most is None else result.most
    if result.due is None:
        say(
            f"{amount(result.quantity)} pieces cannot be promised by the horizon, "
            f"{deadline(float(plant.horizon), plant.start)}, with a {level} chance and without "
            "making another order later or shorter."
        )
    if offer.due is None:
        return say("Not one piece can. Lengthen the horizon, or add an extra shift.")
    lead = "Promise" if result.most is None else "The most that can is"
    say(f"{lead} {amount(offer.quantity)} pieces for {deadline(offer.due, plant.start)}.")
    say(f"The chance that this order is on time is then {offer.chance}.")
    assert result.all_on_time is not None
    say(f"The chance that all orders and other demand are on time is {result.all_on_time}.")
    say("That holds if the line runs flat out. To keep the promise, add the order to the plant.")
    gap = result.service - result.all_on_time.mean
    if gap <= 0:
        say(f"Then plan with --service {level}.\n")
    elif gap <= _NEARLY:
        say(
            f"Then plan with --service {level}. It counts all demand, so it will fall just short.\n"
        )
    else:
        say(
            f"Then plan with --policy flat-out: for all demand together, {level} is out of reach.\n"
        )
    _show_others(plant, result)


def _show_others(plant: "Plant", result: "Promise") -> None:
    rows = []
    for name, late in result.orders.items():
        ships = result.ship_times[name]
        chances = " to ".join(percent(chance.mean) for chance in late.values())
        short = " to ".join(map(pieces, result.pieces_short[name].values()))
        rows.append([name, chances, short, round(ships["after"] - ships["before"], 2) + 0])
    if rows:
        title = "Each other order, without the promise and with it, running flat out"
        headers = ["order", "chance of being late", "mean pieces short", "mean hours later"]
        print_table(title, headers, rows)
