"""Read one or more tables of stops, of any shape, as one list of stops."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from jlqgp.production._errors import InputError
from jlqgp.production._fitting.stops import StopRecords
from jlqgp.production.files.tables._header_row import (
    ALL_SHEETS,
    HeaderRow,
    find_headers,
    several_sheets_error,
)
from jlqgp.production.files.tables._headers import NO_COLUMN, TableLayout
from jlqgp.production.files.tables._table import DataTable, ReadOptions
from jlqgp.production.files.text._notes import warn
from jlqgp.production.files.text._source import FilePath
from jlqgp.production.files.text._words import clean, fold, listing, quote

from ._inquiry import Inquiry
from ._shapes import stop_rows
from ._stop_reader import StopReader
from ._vocabulary import EventWords, Meaning, likely_meaning

OWN_NAMES = "*"  # as the name of a machine: that of each file or sheet


def read_records(
    paths: FilePath | Sequence[FilePath],
    layout: TableLayout,
    options: ReadOptions,
    are_serials: Callable[[list[float]], bool | None],
    events: Mapping[str, str] | None,
    name: str | None,
) -> StopRecords[DataTable]:
    """Read every table, or raise one error with all that is in doubt about any of them.

    `are_serials` is as in `read_times`, and `events` and `name` are as in `fit`.
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not paths:
        raise InputError("No log is given. Name at least one file.")
    if name is not None and not (name := clean(name)):
        raise InputError("--name: the name is empty. Give one.")
    words, inquiry = EventWords(events), Inquiry()
    headers = _headers(paths, layout, options)
    readers = [
        StopReader(header, layout, options, words, inquiry, are_serials, name) for header in headers
    ]
    titles = [_title(header) for header in headers]
    defaults = _defaults(readers, titles, words)
    for reader, default in zip(readers, defaults, strict=True):
        reader.read(default)
    _name_machines(readers, titles, defaults, inquiry)
    inquiry.ask()
    records = StopRecords[DataTable](understood=inquiry.understood)
    for reader in readers:
        records.add(reader.table, *stop_rows(reader, inquiry.understood))
    return records


def _headers(paths: list[FilePath], layout: TableLayout, options: ReadOptions) -> list[HeaderRow]:
    """The header of each table. A header that the user chose need be in only one of them."""
    each = [find_headers(path, layout, options) for path in paths]
    for path, found in zip(paths, each, strict=True):
        if len(found) > 1 and options.sheet != ALL_SHEETS:
            raise several_sheets_error(path, found, options, 'Read them all with --sheet "*"')
    headers = [(path, header) for path, found in zip(paths, each, strict=True) for header in found]
    met = {column for _, header in headers for column in header.found}
    result = []
    for path, header in headers:
        own = {
            column: wanted
            for column, wanted in header.chosen.items()
            if column in header.found or column not in met or fold(wanted) == NO_COLUMN
        }
        if len(own) < len(header.chosen):
            again = replace(options, columns=own, sheet=header.grid.sheet)
            header = find_headers(path, layout, again)[0]
        result.append(header)
    return result


def _title(header: HeaderRow) -> tuple[str, str]:
    """The name of a table's file without its folder, and that of its sheet, if it has one."""
    sheet = header.grid.sheet or ""
    return Path(header.name.removesuffix(f", sheet {quote(sheet)}")).name, sheet


def _defaults(
    readers: list[StopReader], titles: list[tuple[str, str]], words: EventWords
) -> list[Meaning | None]:
    """For each table, what its rows are if it has no event column, as far as its name says.

    A name counts only beside other tables, since a lone "maintenance log" holds repairs too.
    """
    given: list[Meaning | None] = [
        words.given(sheet or file) or words.given(file) or words.given(Path(file).stem)
        for file, sheet in titles
    ]
    hinted: list[Meaning | None] = [
        likely_meaning(sheet) or likely_meaning(Path(file).stem) for file, sheet in titles
    ]
    if set(hinted) == {"maintenance"} or len(readers) == 1:
        hinted = [None] * len(readers)
    defaults: list[Meaning | None] = [
        own or (hint if hint in ("failure", "maintenance") else words.rest)
        for own, hint in zip(given, hinted, strict=True)
    ]
    unsure = [
        sheet or file
        for reader, (file, sheet), default in zip(readers, titles, defaults, strict=True)
        if default is None and "event" not in reader.table.columns
    ]
    if unsure and len(readers) > 1 and "maintenance" not in defaults:
        warn(
            f"{listing(unsure)}: with no event column, every stop counts as a failure. For a table "
            f'of maintenance, give --event "{unsure[-1]}=maintenance".'
        )
    return defaults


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
    elif unnamed and not unnamed[0].is_event_list:
        inquiry.doubt(
            listing(reader.table.name for reader in unnamed),
            "There is no column workstation. Add it, or give --name NAME if the stops are of one "
            f'machine, or --name "{OWN_NAMES}" if each file or sheet is named after its machine.',
        )
