"""Read one or more tables of stops, of any shape, as one list of stops."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from jlqgp.production._common.words import clean, fold, listing, quote
from jlqgp.production._errors import InputError
from jlqgp.production._fitting.sequence import find_parallel_tables
from jlqgp.production._fitting.stops import StopRecords
from jlqgp.production.files.tables._cells import ALL_SHEETS
from jlqgp.production.files.tables._header_row import (
    HeaderRow,
    find_headers,
    match_row,
    several_sheets_error,
)
from jlqgp.production.files.tables._headers import NO_COLUMN, TableLayout
from jlqgp.production.files.tables._inquiry import Inquiry
from jlqgp.production.files.tables._table import DataTable, ReadOptions
from jlqgp.production.files.tables._table_file import table_below
from jlqgp.production.files.text._dates import stamp
from jlqgp.production.files.text._source import FilePath

from ._shapes import stop_rows
from ._stop_reader import StopReader
from ._vocabulary import EventWords, Meaning, title_meaning

OWN_NAMES = "*"  # as the name of a machine: that of each file or sheet


def read_records(
    paths: FilePath | Sequence[FilePath],
    layout: TableLayout,
    options: ReadOptions,
    events: Mapping[str, str] | None,
    name: str | None,
) -> StopRecords[DataTable]:
    """Read every table, or raise one error with all that is in doubt about any of them.

    `events` and `name` are as in `fit`.
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not paths:
        raise InputError("No log is given. Name at least one file.")
    if name is not None and not (name := clean(name)):
        raise InputError("--name: the name is empty. Give one.")
    words = EventWords(events)
    inquiry = Inquiry()
    headers = _find_tables(paths, layout, options)
    tables = (table_below(header, layout, options) for header in headers)
    readers = [StopReader(table, words, inquiry, name) for table in tables]
    titles = [_title(header) for header in headers]
    defaults = _defaults(titles, words)
    for reader, default in zip(readers, defaults, strict=True):
        reader.read(default)
    _name_machines(readers, titles, defaults, inquiry)
    if not inquiry.doubts:
        _ask_of_parallel_tables(readers, titles, defaults, inquiry)
    inquiry.settle()
    records = StopRecords[DataTable]()
    for reader in readers:
        records.add(reader.table, *stop_rows(reader, records.understood))
    return records


def _find_tables(
    paths: list[FilePath], layout: TableLayout, options: ReadOptions
) -> list[HeaderRow]:
    """The header of each table. A header that the user chose need be in only one of them."""
    headers = [header for path in paths for header in _choose_sheets(path, layout, options)]
    met = {column for header in headers for column in header.found}
    for i, header in enumerate(headers):
        elsewhere = met.intersection(header.missing)
        chosen = {
            c: wanted
            for c, wanted in header.chosen.items()
            if c not in elsewhere or fold(wanted) == NO_COLUMN
        }
        headers[i] = match_row(header.name, header.grid, header.place, layout, chosen)
    return headers


def _choose_sheets(path: FilePath, layout: TableLayout, options: ReadOptions) -> list[HeaderRow]:
    """The tables of a file. Headers alone cannot tell a sheet of stops from a summary of them."""
    best, *others = find_headers(path, layout, options)
    with_starts = [
        other for other in others if other.found.keys() & {"start", "time", "start_date"}
    ]
    if options.sheet == ALL_SHEETS:
        return [best, *with_starts]
    if not best.missing and best.found.keys() & {"end", "event"}:
        rivals = [other for other in others if not other.missing]
    else:
        rivals = [other for other in others if other in with_starts or _has_dates(other)]
    if rivals:
        raise several_sheets_error(path, [best, *rivals], options)
    return [best]


def _has_dates(header: HeaderRow) -> bool:
    return sum(any(map(stamp, cells)) for cells in header.below) > 2


def _title(header: HeaderRow) -> tuple[str, str]:
    """The name of a table's file without its folder, and that of its sheet, if it has one."""
    sheet = header.grid.sheet or ""
    return Path(header.name.removesuffix(f", sheet {quote(sheet)}")).name, sheet


def _defaults(titles: list[tuple[str, str]], words: EventWords) -> list[Meaning | None]:
    """For each table, what its rows are if it has no event column, as far as its name says.

    A name counts only beside other tables, since a lone "maintenance log" holds repairs too.
    """
    given: list[Meaning | None] = [
        words.given(sheet or file) or words.given(file) or words.given(Path(file).stem)
        for file, sheet in titles
    ]
    named: list[Meaning | None] = [
        title_meaning(sheet) or title_meaning(Path(file).stem) for file, sheet in titles
    ]
    if len(set(named)) == 1:
        named = [None] * len(titles)
    return [own or known or words.rest for own, known in zip(given, named, strict=True)]


def _ask_of_parallel_tables(
    readers: list[StopReader],
    titles: list[tuple[str, str]],
    defaults: list[Meaning | None],
    inquiry: Inquiry,
) -> None:
    """Ask what a table holds if another covers the same machines and time, as one of PM would."""
    if len(readers) == 1 or "maintenance" in defaults:
        return
    names = [{name or reader.name for name in reader.names} for reader in readers]
    for i in find_parallel_tables(names, [reader.starts for reader in readers]):
        if defaults[i] is None and "event" not in (table := readers[i].table).columns:
            sentence = "There is no column event, and another table covers the same time."
            title = titles[i][1] or titles[i][0]
            inquiry.ask_events(table.name, f"{sentence} Say what its rows are.", [title])


def _name_machines(
    readers: list[StopReader],
    titles: list[tuple[str, str]],
    defaults: list[Meaning | None],
    inquiry: Inquiry,
) -> None:
    """Name the machine of each table that names none, or ask whether they are all the same one."""
    stems = [clean(Path(file).stem) or "Machine" for file, _ in titles]
    for reader, stem, (_, sheet) in zip(readers, stems, titles, strict=True):
        reader.name = sheet or stem if reader.name == OWN_NAMES else reader.name
    unnamed = [r for r in readers if r.name is None and "workstation" not in r.table.columns]
    # One table, or one of failures and one of maintenance, can only be of one machine.
    if len(unnamed) == len(readers) == len({d == "maintenance" for d in defaults}):
        for reader in unnamed:
            reader.name = stems[0]
    elif unnamed and not inquiry.asks("workstation"):
        inquiry.ask(
            listing(reader.table.name for reader in unnamed),
            "There is no column workstation. Add it, or give --name NAME if the stops are of one "
            f'machine, or --name "{OWN_NAMES}" if each file or sheet is named after its machine.',
        )
