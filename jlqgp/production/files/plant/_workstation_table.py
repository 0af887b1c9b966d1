"""Tables of workstations, which add to and update those written in the plant file."""

import re

from pydantic import ValidationError

from jlqgp.production._errors import InputError
from jlqgp.production.files.tables._headers import WORKSTATION_HEADERS, TableLayout, bare
from jlqgp.production.files.tables._table import DataTable, QuantityReader, ReadOptions
from jlqgp.production.files.tables._table_file import read_table
from jlqgp.production.files.text import _limits
from jlqgp.production.files.text._notes import warn
from jlqgp.production.files.text._quantities import WORKING_DAY, hours, in_days, number, rate, share
from jlqgp.production.files.text._source import FilePath, named_file
from jlqgp.production.files.text._words import counted, fold, listing, quote, suggestion

from ._fields import first_error
from ._schema import PlantFile, StageSection, TableSource, WorkstationSection

_READERS: dict[str, QuantityReader] = {
    "rate": rate,
    "weibull_shape": number,
    **dict.fromkeys(["age", "max_life", "mtbf", "mttr", "pm_interval", "pm_duration"], hours),
    **dict.fromkeys(["pm_capacity", "age_after_repair", "age_after_pm"], share),
    **dict.fromkeys(["repair_cv", "pm_cv"], share),
}
_KEYWORDS = ("aging", "pm_timing")
_LAYOUT = TableLayout(
    {
        "name": ["workstation", *WORKSTATION_HEADERS],
        "stage": ["stage name"],
        **{field: [] for field in _READERS},
        "aging": ["ageing"],
        "pm_timing": [],
    },
    [["name"]],
    ["name", "stage", *_KEYWORDS],
    _limits.WORKSTATIONS,
)
_COMMENT_HEADERS = {"", "note", "notes", "comment", "comments", "remark", "remarks", "description"}
_LIFE_FIELDS = {"max_life", "mtbf", "weibull_shape"}


def add_table(file: PlantFile, source: TableSource, path: FilePath, shifts: bool) -> dict[str, str]:
    """Merge a workstation table into `file`, which was read from `path`.

    `shifts` says whether the plant's calendar limits its working time. The result holds the place
    in the table of each workstation that was added, for later error messages.
    """
    options = ReadOptions(source.columns, None, source.decimal, source.sheet, "workstations")
    table = read_table(named_file(source.file, path, "workstations"), _LAYOUT, options)
    if not 0 < len(table.rows) <= _limits.WORKSTATIONS:
        raise InputError(
            f"{table.name}: the table has {counted(len(table.rows), 'row')}. "
            f"Give workstations, at least one and up to the limit of {_limits.WORKSTATIONS:,}."
        )
    _warn_of_unread_columns(table)
    if shifts:
        _warn_of_days(table)
    labels = table.names("stage")
    if not file.stage:
        file.stage = _stages_of(table, labels)
    known = {fold(w.name): (stage, w) for stage in file.stage for w in stage.workstation}
    replaced, unplaced, places = [], [], {}
    for row, station in enumerate(_workstations(table)):
        stage = _stage(table, row, labels[row], file.stage) if labels[row] else None
        if fold(station.name) in known:
            home, old = known[fold(station.name)]
            if stage is not None and stage is not home:
                message = f"{quote(old.name)} is already in stage {quote(home.name)}. Rename one."
                raise table.error(row, "name", message)
            replaced += [old.name] if _update(old, station) else []
        elif stage is not None:
            stage.workstation.append(station)
            places[station.name] = f"{table.place(row)}, workstation {quote(station.name)}"
        elif "stage" in table.columns:
            raise table.error(row, "stage", "the stage is missing. Fill it in.")
        else:
            unplaced.append(station.name)
    if len(unplaced) == len(table.rows):
        raise InputError(
            f"{table.name}: there is no column stage, and the plant has none of the workstations "
            f"{listing(map(quote, unplaced), 3)}. Add the column, or list them in their stages."
        )
    if unplaced:
        warn(f"{table.name}: left out, being in no stage of the plant: {listing(unplaced)}.")
    if replaced:
        warn(f"{table.name}: its figures replace those given before for {listing(replaced)}.")
    return places


def _workstations(table: DataTable) -> list[WorkstationSection]:
    """Validate each row as a workstation. An empty cell is a field that is not given."""
    rows: list[dict[str, object]] = [{"name": name} for name in table.names("name")]
    for field in [*_READERS, *_KEYWORDS]:
        for row, cell in enumerate(table.cells(field)):
            if field in _READERS and cell is not None:
                rows[row][field] = table.quantity(row, field, cell, _READERS[field])
            elif cell not in (None, "-"):
                rows[row][field] = cell
    stations, seen = [], {}
    for row, fields in enumerate(rows):
        try:
            stations.append(WorkstationSection.model_validate(fields))
        except ValidationError as errors:
            where, message = first_error(errors)
            raise table.error(row, str(where[0]), message) from None
        if (first := seen.setdefault(fold(str(fields["name"])), row)) != row:
            message = f"the name {quote(fields['name'])} is also in {table.numbered([first])}."
            raise table.error(row, "name", f"{message} Give each workstation its own.")
    return stations


def _update(old: WorkstationSection, new: WorkstationSection) -> bool:
    """Copy the fields that a row gives into `old`, and return whether a given value changed."""
    fields = new.model_fields_set - {"name"}
    if fields & {"max_life", "mtbf"}:
        fields |= _LIFE_FIELDS  # a new life distribution replaces all fields of the old one
    lost = any(getattr(old, f) != getattr(new, f) for f in fields & old.model_fields_set)
    for field in fields:
        setattr(old, field, getattr(new, field))
    return lost


def _stages_of(table: DataTable, labels: list[str]) -> list[StageSection]:
    """Make the stages of a plant that lists none, from the table's stage column.

    Names such as "Op 2" and "Op 10", with one prefix and distinct numbers, are sorted by number.
    Others keep the order in which they first appear.
    """
    names = list({fold(label): label for label in labels if label}.values())
    numbered = [re.fullmatch(r"(\D*)(\d{1,9})(?:\W\D*)?", fold(name)) for name in names]
    keys = [(found[1], int(found[2])) for found in numbered if found]
    if len(set(keys)) == len(names) and len({prefix for prefix, _ in keys}) == 1:
        names = [name for _, name in sorted(zip(keys, names, strict=True))]
    elif len(names) > 1:
        warn(
            f"{table.name}: the stages are taken in the order {listing(names)}. "
            "To fix the order, list them as [[stage]] in the plant file."
        )
    if len(names) > _limits.STAGES:
        raise InputError(
            f"{table.name}: {len(names)} stages are more than the limit of {_limits.STAGES}. "
            "Merge some."
        )
    return [StageSection.model_validate({"name": name}) for name in names]


def _stage(table: DataTable, row: int, label: str, stages: list[StageSection]) -> StageSection:
    """The stage that a cell refers to, by its name or by its number from 1."""
    by_name = {str(k + 1): stage for k, stage in enumerate(stages)}
    if any(stage.name.isdecimal() for stage in stages):
        by_name = {}  # numbers are then names, not places in the line
    by_name |= {fold(stage.name): stage for stage in stages}
    if (key := fold(label)) not in by_name and (key := key.removesuffix(".0")) not in by_name:
        remedy = suggestion(label, [stage.name for stage in stages])
        raise table.error(row, "stage", f"the plant file has no stage {quote(label)}. {remedy}")
    return by_name[key]


def _warn_of_unread_columns(table: DataTable) -> None:
    """Name the columns that are not read, since a misspelt header would silently lose a field."""
    unread = [
        str(header)
        for i, header in enumerate(table.headers)
        if i not in table.columns.values() and bare(str(header)) not in _COMMENT_HEADERS
    ]
    if unread:
        option = table.options.spelled("column", f"FIELD = {quote(unread[0])}")
        warn(
            f"{table.name}: columns not read: {listing(map(quote, unread))}. "
            f"If one holds a field, give it that field's name, or write {option}."
        )


def _warn_of_days(table: DataTable) -> None:
    """Warn once if a value is in days, which with shifts are not calendar days."""
    for field in _READERS:
        for row, cell in enumerate(table.cells(field)):
            if cell is not None and (in_days(cell) or in_days(table.units[field])):
                warn(f"{table.place(row, field)}: {WORKING_DAY}")
                return
