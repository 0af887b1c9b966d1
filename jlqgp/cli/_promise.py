"""The command `promise`, and what it prints."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from jlqgp import production
from jlqgp.production import InputError
from jlqgp.production.files.text._when import deadline
from jlqgp.production.report._words import amount, percent

from ._app import app
from ._inputs import parse_service, read_line
from ._options import Json, Paths, Seed, Status
from ._output import print_json, print_table, progress_bar, say

if TYPE_CHECKING:
    from jlqgp.production import Plant, Promise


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
    level, pieces = parse_service(service), _parse_quantity(quantity)
    assert level is not None
    with progress_bar() as progress:
        line, start = read_line(plant, status, progress)
        result = production.promise(
            line, pieces, service=level, start=start, seed=seed, paths=paths, progress=progress
        )
    print_json(result.to_dict()) if json else _show(line, result)


def _parse_quantity(text: str) -> float:
    from jlqgp.production.files.text._quantities import number

    try:
        if 0 < (pieces := number(text)) < float("inf"):
            return pieces
    except ValueError:
        pass
    raise InputError(f"QUANTITY {text}: give a number of pieces above 0, such as 1200.")


def _show(plant: "Plant", result: "Promise") -> None:
    level, offer = f"{100 * result.service:.6g}%", result if result.most is None else result.most
    if result.due is None:
        say(
            f"{amount(result.quantity)} pieces cannot be promised by the horizon, "
            f"{deadline(float(plant.horizon), plant.start)}, with a {level} chance and without "
            "raising another order's risk by more than one point."
        )
    if offer.due is None:
        return say("Not one piece can. Lengthen the horizon, or add an extra shift.")
    lead = "Promise" if result.most is None else "The most that can is"
    say(f"{lead} {amount(offer.quantity)} pieces for {deadline(offer.due, plant.start)}.")
    say(f"The chance of being on time is then {offer.chance}.")
    say(
        "That holds if the line runs flat out. To keep the promise, add the order to the plant "
        f"and plan with --service {level}.\n"
    )
    rows = [
        [name, *(percent(x.mean) for x in late.values())] for name, late in result.orders.items()
    ]
    if rows:
        title = "The chance that each other order is late, running flat out"
        print_table(title, ["order", "without it", "with it"], rows)
