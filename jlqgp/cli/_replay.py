"""The command `replay`. It prints before it writes, so a failed write loses nothing."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from jlqgp import production
from jlqgp.production import InputError
from jlqgp.production.files.tables._export import write_schedule

from ._app import app
from ._cautions import list_cautions, warn_of_policy
from ._inputs import (
    column_map,
    parse_pairs,
    parse_time,
    read_line,
    reading_inputs,
    resolve_policy,
)
from ._options import (
    Columns,
    Dates,
    Decimal,
    Encoding,
    EventWords,
    Json,
    MachineName,
    PolicyOption,
    Report,
    Schedule,
    Seed,
    Sheet,
    Status,
)
from ._output import print_json, progress_bar
from ._report import write_report
from ._show_runs import show_replay


@app.command
def replay(
    plant: Path,
    events: Annotated[list[Path], Parameter(json_list=False)],
    /,
    *,
    policy: PolicyOption = "paper",
    status: Status = None,
    until: str | None = None,
    out: Path | None = None,
    report: Report = None,
    schedule: Schedule = None,
    seed: Seed = 0,
    words: EventWords = None,
    name: MachineName = None,
    columns: Columns = None,
    dates: Dates = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    json: Json = False,
) -> None:
    """Run a policy through recorded stops, with no random ones.

    Parameters
    ----------
    plant
        The plant file.
    events
        One or more CSV tables or workbooks with time, workstation, event, and duration or end.
    until
        When to stop, in hours or as a date. By default at the horizon.
    out
        A status file to write at that time, for `--status`.
    """
    options = {"columns": column_map(columns), "dates": dates, "decimal": decimal, "sheet": sheet}
    options |= {"events": parse_pairs("--event", words, "Jam=failure"), "name": name}
    options |= {"encoding": encoding}
    with progress_bar() as progress:
        with reading_inputs(out, schedule, report) as read:
            line, start = read_line(plant, status, progress)
            stops = production.read_events(events, line, **options)
            rule = resolve_policy(policy, line)
        end = parse_time("--until", until, line)
        warn_of_policy(line, rule)
        warnings = list_cautions()
        if out is not None and (end is None or end >= line.horizon):
            raise InputError(
                "--out writes a status to go on from. Give --until, before the horizon."
            )
        result = production.replay(
            line, stops, rule, start=start, until=end, seed=seed, progress=progress
        )
    print_json(result.to_dict()) if json else show_replay(line, result)
    if out is not None:
        production.write_status(out, line, result.state)
    if schedule is not None:
        write_schedule(schedule, line, result.steps)
    if report is not None:
        write_report(report, line, result, start, seed, read, warnings)
