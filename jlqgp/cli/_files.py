"""The commands that read and write files, and simulate nothing."""

import shlex
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from jlqgp import production

from ._app import app
from ._inputs import column_map, parse_pairs
from ._options import Columns, Dates, Decimal, Encoding, EventWords, Json, MachineName, Sheet
from ._output import print_json, say
from ._show_check import show_check
from ._show_fit import show_fit


@app.command
def init(
    name: str = "paper", /, *, out: Path | None = None, force: bool = False, json: Json = False
) -> None:
    """Write a commented example plant to start from.

    Parameters
    ----------
    name
        The example: paper, five-stage (shifts, orders, a crew, buffers), one-stage or tandem.
    out
        The plant file to write, or a folder for it. By default NAME.toml, here.
    force
        Replace files that exist.
    """
    example = production.init(name, out=out, force=force)
    if json:
        return print_json(example.to_dict())
    plant = shlex.quote(str(example.plant))
    say(f"Wrote {', '.join(map(str, example.files))}.")
    say(f"Next: jlqgp check {plant}, then jlqgp plan {plant}")


@app.command
def check(plant: Path, /, *, json: Json = False) -> None:
    """Show a plant file as it was understood, with the load on each stage.

    Parameters
    ----------
    plant
        The plant file.
    """
    result = production.check(plant)
    return print_json(result.to_dict()) if json else show_check(result)


@app.command
def fit(
    logs: Annotated[list[Path], Parameter(name="LOG", json_list=False)],
    /,
    *,
    out: Path | None = None,
    pools: Annotated[list[str] | None, Parameter(name="--pool", json_list=False)] = None,
    calendar: Path | None = None,
    start: str | None = None,
    end: str | None = None,
    modes: bool = False,
    events: EventWords = None,
    name: MachineName = None,
    columns: Columns = None,
    dates: Dates = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    json: Json = False,
) -> None:
    """Estimate failure and repair parameters from a downtime log.

    Parameters
    ----------
    logs
        One or more CSV tables or workbooks of stops, of changes of state, or of samples.
    out
        A CSV file to write, which a plant file takes in with `workstations = "FILE"`.
    pools
        Similar workstations to fit as one, as in `--pool "Saw 1,Saw 2"` or `--pool "Press*"`.
        Repeatable.
    calendar
        A plant file, so that only the working time of its calendar counts.
    start
        When the log began, with every workstation as good as new. Without it, the time before
        a workstation's first stop is left out.
    end
        When the log was closed. By default the latest time in it.
    modes
        Fit each kind of failure apart: by its reason, or else as short and long stops.
    """
    result = production.fit(
        logs,
        out=out,
        pools=pools or (),
        calendar=calendar,
        start=start,
        end=end,
        events=parse_pairs("--event", events, "Jam=failure"),
        name=name,
        modes=modes,
        columns=column_map(columns),
        dates=dates,
        decimal=decimal,
        sheet=sheet,
        encoding=encoding,
    )
    if json:
        return print_json(result.to_dict())
    show_fit(result)
    if out is not None:
        say(f'Wrote {out}. To use it, put workstations = "{out.as_posix()}" atop the plant file.')
