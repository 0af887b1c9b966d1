"""`fit`: estimate failure and repair parameters from a downtime log."""

import gc
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Literal

from jlqgp.production._common.notes import collect_warnings
from jlqgp.production._errors import InputError
from jlqgp.production._fitting.pools import form_pools
from jlqgp.production._fitting.results import Fit
from jlqgp.production.files.plant._calendar import read_calendar
from jlqgp.production.files.tables._stop_table import LOG
from jlqgp.production.files.tables._table import ReadOptions
from jlqgp.production.files.text._source import FilePath, read_toml, record_reads
from jlqgp.production.files.text._write import check_outputs

from ._records import read_records


def fit(
    log: FilePath | Sequence[FilePath],
    *,
    out: FilePath | None = None,
    pools: Iterable[str | Sequence[str]] = (),
    calendar: FilePath | None = None,
    start: datetime | float | str | None = None,
    end: datetime | float | str | None = None,
    events: Mapping[str, str] | None = None,
    name: str | None = None,
    modes: bool = False,
    columns: Mapping[str, str] | None = None,
    dates: Literal["dmy", "mdy", "ymd", "serial", "hours"] | None = None,
    decimal: Literal["point", "comma"] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Fit:
    """Estimate each workstation's MTBF, Weibull shape and MTTR from a downtime log.

    A life runs from the end of one stop to the start of the next, and is censored if it ends in
    maintenance or with the log. The lives get a Weibull distribution by maximum likelihood. Every
    stop is assumed to leave the workstation as good as new. Doubtful rows, estimates that rest
    on little data, and a fit that the log does not bear out each give a `UserWarning`.

    Args:
        log: a CSV table or a workbook, or several that are read as one. It may have a row for each
            stop, for each period of running and standing, for each change of state or for each
            sample. The usual columns are `workstation`, `start`, `end` or `duration`, and `event`,
            but only `start` is needed. With no `event`, every stop is a failure.
        out: a CSV file to write the estimates to. A plant file uses them with `workstations =
            "FILE"`.
        pools: groups of similar workstations, each fitted as one so that it has more data. A group
            is a list of names or wildcard patterns, or one string such as "Saw 1, Saw 2" or
            "Press*".
        calendar: a plant file, of which only `[calendar]` is read. Time outside its shifts is then
            not counted. Give it unless the plant works round the clock.
        start: when the log began, with every workstation as good as new: a date or hours, like the
            log's times. By default the time before a workstation's first stop is left out, since
            its age is unknown.
        end: when the log was closed. A date alone means the end of that day. By default it is the
            latest time in the log.
        events: what the log's own words mean, as in `{"Jam": "failure"}`. The meanings are
            "failure", "maintenance", "running" and "ignore". A word may hold wildcards, and "*"
            stands for all that are not known. The name of a file stands for all of its rows.
        name: the workstation of the rows that name none. A log of one machine is by default named
            after its file, and "*" names each of several after its file or sheet.
        modes: whether to fit each kind of failure apart, by its reason, or else as short and long.
        columns: the headers of columns that are not recognised by themselves, as in
            `{"workstation": "Tag"}`. "Line+Machine" joins two columns into one name.
        dates: the order of day, month and year in a date such as 03/04/2026, or whether bare
            numbers are a spreadsheet's "serial" dates or "hours". Needed only if the log leaves it
            open.
        decimal: the decimal mark, if the log leaves a number such as 1,234 ambiguous.
        sheet: the sheet to read, if several in a workbook hold such a table; "*" reads them all.
        encoding: that of a text file, such as "cp1251", if it is not UTF-8, UTF-16 or Windows-1252.

    Returns:
        A `Fit`, whose `workstations` holds the estimates and their 95% confidence intervals.

    Raises:
        InputError: the log or the calendar cannot be read or is ambiguous, a stop lies outside
            `start` and `end`, a pool matches no workstation or overlaps another, or `out` cannot be
            written or is one of the inputs. One message names all missing columns and unknown
            words.

    Example:
        >>> from jlqgp import production
        >>> plant_file, log_file, _ = production.init("five-stage").files
        >>> result = production.fit(log_file, calendar=plant_file, pools=["Booth*"])
        >>> booth = result.workstations["Booth 1"]
        >>> booth.pool
        ('Booth 1', 'Booth 2')
        >>> bool(booth.mtbf_low < 120 < booth.mtbf_high)  # the log was drawn with an MTBF of 120
        True
    """
    # These import SciPy, which is slow, and `check` has no need of it.
    from jlqgp.production._fitting.estimates import estimate
    from jlqgp.production._fitting.log import build_log

    from ._fitted_table import write_estimates

    if out is not None:
        _check_suffix(out)
    with collect_warnings() as notes, record_reads() as read, _pause_garbage_collection():
        shifts = None
        if calendar is not None:
            if "calendar" not in (document := read_toml(calendar)):
                raise InputError(f"{calendar}: there is no [calendar]. Add it, or drop --calendar.")
            shifts = read_calendar(document, calendar)
        options = ReadOptions(columns, dates, decimal, sheet, encoding)
        records = read_records(log, LOG, options, events, name)
        data = build_log(records, shifts, start, end)
        check_outputs([out], read)
        groups = form_pools([pools] if isinstance(pools, str) else pools, list(data.histories))
        stations = estimate(data, groups, modes, end is not None)
    if out is not None:
        write_estimates(out, stations, data.histories)
    understood = tuple(records.understood)
    return Fit(stations, len(records.stops), data.start, data.end, tuple(notes), understood)


def _check_suffix(out: FilePath) -> None:
    """Refuse a name that suggests another format, above all that of the plant file itself."""
    if Path(out).suffix.lower() in (".toml", ".xlsx", ".xls", ".json", ".tsv"):
        raise InputError(
            f"{out}: the figures are written as a CSV table. Name the file "
            f"{Path(out).stem}.csv, and give it as workstations in the plant."
        )


@contextmanager
def _pause_garbage_collection() -> Iterator[None]:
    """Pause the cyclic garbage collector.

    The rows hold no reference cycles, but searching them for cycles would take half of the reading
    time, and a larger share the longer the log is.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
