"""A table that a plant file names, with the options for reading it written beside the name."""

import os
from pathlib import Path

from jlqgp.production._errors import InputError
from jlqgp.production.files.tables._header_row import find_headers, several_sheets_error
from jlqgp.production.files.tables._headers import TableLayout
from jlqgp.production.files.tables._inquiry import Inquiry
from jlqgp.production.files.tables._table import DataTable, ReadOptions
from jlqgp.production.files.tables._table_file import add_rows
from jlqgp.production.files.text._source import FilePath

from ._schema import TableSource


def read_named_table(
    source: TableSource,
    field: str,
    path: FilePath,
    layout: TableLayout,
    last_hour: float | None = None,
) -> tuple[DataTable, Inquiry]:
    """The table that a field of the plant file `path` names, and the inquiry about it so far."""
    file = Path(path).parent / source.file.replace("\\", "/")
    if not os.path.exists(file):
        remedy = "Give its path from the plant file's folder."
        raise InputError(f"{path}: {field}: there is no file {file}. {remedy}")
    given = source.model_dump(include={"columns", "dates", "decimal", "sheet", "encoding"})
    options = ReadOptions(**given, field=field, last_hour=last_hour)
    table, *others = find_headers(file, layout, options)
    if rivals := [other for other in others if not other.missing]:
        raise several_sheets_error([table, *rivals])
    add_rows(table)
    if not table.missing:
        table.drop_leftovers()
    inquiry = Inquiry(field, source.model_dump(exclude_defaults=True))
    inquiry.ask_missing(table, table.missing)
    return table, inquiry
