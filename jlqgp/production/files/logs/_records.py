"""Read one or more tables of stops, of any shape, as one list of stops."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from jlqgp.production._common.words import clean, listing
from jlqgp.production._errors import InputError
from jlqgp.production._fitting.sequence import find_parallel_tables
from jlqgp.production._fitting.stops import StopRecords
from jlqgp.production.files.tables._cells import ALL_SHEETS
from jlqgp.production.files.tables._header_row import find_headers, several_sheets_error
from jlqgp.production.files.tables._headers import TableLayout
from jlqgp.production.files.tables._inquiry import Inquiry
from jlqgp.production.files.tables._table import DataTable, ReadOptions
from jlqgp.production.files.tables._table_file import add_rows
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
    tables = _find_tables(paths, layout, options)
    readers = [StopReader(table, words, inquiry, name) for table in tables]
    _set_defaults(readers, words)
    for reader in readers:
        reader.read()
    _name_machines(readers, inquiry)
    if not inquiry.doubts:
        _ask_of_parallel_tables(readers, inquiry)
    inquiry.settle()
    records = StopRecords[DataTable]()
    for reader in readers:
        records.add(reader.table, *stop_rows(reader, records.understood))
    return records


def _find_tables(
    paths: list[FilePath], layout: TableLayout, options: ReadOptions
) -> Iterator[DataTable]:
    """Each table with its rows. A header that the user chose need be in only one of them."""
    tables = [table for path in paths for table in _choose_sheets(path, layout, options)]
    met = {column for table in tables for column in table.found}
    for table in tables:
        elsewhere = {c for c in met.intersection(table.missing) if not table.declines(c)}
        table = replace(table, chosen={c: h for c, h in table.chosen.items() if c not in elsewhere})
        add_rows(table)
        yield table


def _choose_sheets(path: FilePath, layout: TableLayout, options: ReadOptions) -> list[DataTable]:
    """The tables of a file. Headers alone cannot tell a sheet of stops from a summary of them."""
    best, *others = find_headers(path, layout, options)
    with_starts = [other for other in others if other.found.keys() & {"start", "start_date"}]
    if options.sheet == ALL_SHEETS:
        return [best, *with_starts]
    if not best.missing and best.found.keys() & {"end", "event"}:
        rivals = [other for other in others if not other.missing]
    else:
        rivals = [other for other in others if other in with_starts or _has_dates(other)]
    if rivals:
        raise several_sheets_error([best, *rivals])
    return [best]


def _has_dates(table: DataTable) -> bool:
    return sum(any(map(stamp, cells)) for cells in table.below) > 2


def _set_defaults(readers: list[StopReader], words: EventWords) -> None:
    """Say what each table's rows are if it has no event column, as far as its name says.

    A name counts only beside other tables, since a lone "maintenance log" holds repairs too.
    """
    named: list[Meaning | None] = [
        title_meaning(r.table.grid.sheet or "") or title_meaning(r.file.stem) for r in readers
    ]
    for reader, known in zip(readers, named, strict=True):
        file = reader.file
        own = words.given(reader.title) or words.given(file.name) or words.given(file.stem)
        reader.default = own or (known if len(set(named)) > 1 else None) or words.rest


def _ask_of_parallel_tables(readers: list[StopReader], inquiry: Inquiry) -> None:
    """Ask what a table holds if another covers the same machines and time, as one of PM would."""
    if len(readers) == 1 or any(reader.default == "maintenance" for reader in readers):
        return
    names = [{name or reader.name for name in reader.names} for reader in readers]
    for i in find_parallel_tables(names, [r.sequence.starts for r in readers if r.sequence]):
        if (reader := readers[i]).default is None and "event" not in reader.table.columns:
            doubt = "There is no column event, and another table covers the same time."
            inquiry.ask_events(reader.table.name, f"{doubt} Say what its rows are.", [reader.title])


def _name_machines(readers: list[StopReader], inquiry: Inquiry) -> None:
    """Name the machine of each table that names none, or ask whether they are all the same one."""
    stems = [clean(reader.file.stem) or "Machine" for reader in readers]
    for reader, stem in zip(readers, stems, strict=True):
        reader.name = reader.table.grid.sheet or stem if reader.name == OWN_NAMES else reader.name
    unnamed = [r for r in readers if r.name is None and "workstation" not in r.table.columns]
    # One table, or one of failures and one of maintenance, can only be of one machine.
    if len(unnamed) == len(readers) == len({r.default == "maintenance" for r in readers}):
        for reader in unnamed:
            reader.name = stems[0]
    elif unnamed and not inquiry.asks("workstation"):
        inquiry.ask(
            listing(reader.table.name for reader in unnamed),
            "There is no column workstation. Add it, or give --name NAME if the stops are of one "
            f'machine, or --name "{OWN_NAMES}" if each file or sheet is named after its machine.',
        )
