"""Tables of workstations, which add to and update those written in the plant file."""

import re

from pydantic import ValidationError

from jlqgp.production._common import limits
from jlqgp.production._common.notes import warn
from jlqgp.production._common.words import counted, fold, listing, quote, suggestion
from jlqgp.production._errors import InputError
from jlqgp.production._fitting.stops import name_key
from jlqgp.production.files.tables._headers import WORKSTATION_HEADERS, TableLayout, bare
from jlqgp.production.files.tables._table import DataTable, QuantityReader
from jlqgp.production.files.text._quantities import WORKING_DAY, hours, in_days, number, rate, share
from jlqgp.production.files.text._source import FilePath

from ._fields import Model, first_error
from ._named_table import read_named_table
from ._schema import FailureSection, PlantFile, StageSection, TableSource, WorkstationSection

_READERS: dict[str, QuantityReader] = {
    "rate": rate,
    **dict.fromkeys(["weibull_shape", "cost"], number),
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
        "failure": ["failure kind", "kind of failure", "failure mode"],
        "crew": [],
    },
    [["name"]],
    ["name", "stage", *_KEYWORDS, "failure", "crew"],
    limits.WORKSTATIONS * (1 + limits.FAILURE_KINDS),
)
_COMMENT_HEADERS = {"", "note", "notes", "comment", "comments", "remark", "remarks", "description"}
_LIFE_FIELDS = {"max_life", "mtbf", "weibull_shape"}


def add_table(file: PlantFile, source: TableSource, path: FilePath, shifts: bool) -> dict[str, str]:
    """Merge a workstation table into `file`, which was read from `path`.

    `shifts` says whether the plant's calendar limits its working time. The result holds the place
    in the table of each workstation that was added, for later error messages.
    """
    table, inquiry = read_named_table(source, "workstations", path, _LAYOUT)
    inquiry.settle()
    if "failure" not in table.columns:  # these two belong to kinds of failure alone
        table.columns = {c: i for c, i in table.columns.items() if c not in ("crew", "cost")}
    table.units["cost"] = ""  # the header may name a currency
    count = len(set(table.names("name")) if "failure" in table.columns else table.rows)
    if not 0 < count <= limits.WORKSTATIONS:
        raise InputError(
            f"{table.name}: the table has {counted(count, 'row')} of workstations. "
            f"Give workstations, at least one and up to the limit of {limits.WORKSTATIONS:,}."
        )
    _warn_of_unread_columns(table)
    if shifts:
        _warn_of_days(table)
    labels = table.names("stage")
    if not file.stage:
        file.stage = _stages_of(table, labels)
    known = {fold(w.name): (stage, w) for stage in file.stage for w in stage.workstation}
    stations = _workstations(table, {name: w for name, (_, w) in known.items()})
    replaced = []
    unplaced = []
    places = {}
    for row, station in stations.items():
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
    if len(unplaced) == len(stations):
        raise InputError(
            f"{table.name}: there is no column stage, and the plant has none of the workstations "
            f"{listing(map(quote, unplaced), 3)}. Add the column, or list them in their stages."
        )
    if unplaced:
        warn(f"{table.name}: left out, being in no stage of the plant: {listing(unplaced)}.")
    if replaced:
        warn(f"{table.name}: its figures replace those given before for {listing(replaced)}.")
    return places


def _workstations(
    table: DataTable, known: dict[str, WorkstationSection]
) -> dict[int, WorkstationSection]:
    """Validate the rows as workstations with their kinds of failure, each under its own row.

    An empty cell is a field that is not given. `known` holds the plant's workstations so far.
    """
    names = table.names("name")
    kinds = table.names("failure")
    rows = _fields(table)
    stations: dict[int, WorkstationSection] = {}
    seen: dict[tuple[str, str], int] = {}
    # A workstation's own row goes first. One that has only rows of kinds takes the first of those.
    for row in sorted(range(len(rows)), key=lambda row: bool(kinds[row])):
        name = fold(names[row])
        kind = kinds[row]
        fields = rows[row]
        if (first := seen.setdefault((name, fold(kind)), row)) != row:
            column, noun = ("failure", "kind of failure") if kind else ("name", "workstation")
            message = f"the name {quote(kind or names[row])} is also in {table.numbered([first])}."
            raise table.error(row, column, f"{message} Give each {noun} its own.")
        if misplaced := fields.keys() - (FailureSection if kind else WorkstationSection).fields():
            owner = "the workstation: a row with no" if kind else "a kind of failure: a row with a"
            raise table.error(row, min(misplaced), f"this belongs to {owner} failure. Move it.")
        if seen.setdefault((name, ""), row) == row:
            own = {"name": names[row]} | ({} if kind else fields)
            stations[row] = _validate_row(WorkstationSection, own, table, row)
        if kind:
            fields = _keep_fields(known.get(name), kind) | fields | {"name": kind}
            failures = stations[seen[name, ""]].failure
            failures.append(_validate_row(FailureSection, fields, table, row))
            if len(failures) > limits.FAILURE_KINDS:
                message = f"more kinds than the limit of {limits.FAILURE_KINDS}. Merge some."
                raise table.error(row, "failure", f"{quote(names[row])} has {message}")
    return dict(sorted(stations.items()))


def _fields(table: DataTable) -> list[dict[str, object]]:
    """The fields that each row gives, other than its names."""
    rows: list[dict[str, object]] = [{} for _ in table.rows]
    for field in [*_READERS, *_KEYWORDS, "crew"]:
        for row, cell in enumerate(table.cells(field)):
            table.check_saved(row, field, cell)
            if field in _READERS and cell is not None:
                rows[row][field] = table.quantity(row, field, cell, _READERS[field])
            elif cell not in (None, "-"):
                rows[row][field] = cell
    return rows


def _validate_row(
    model: type[Model], fields: dict[str, object], table: DataTable, row: int
) -> Model:
    try:
        return model.model_validate(fields)
    except ValidationError as errors:
        where, message = first_error(errors)
        raise table.error(row, str(where[0]) if where else None, message) from None


def _keep_fields(old: WorkstationSection | None, kind: str) -> dict[str, object]:
    """What a kind of failure keeps from the plant file, since a log may not tell it."""
    if old is None:
        return {}
    same = next((known for known in old.failure if fold(known.name) == fold(kind)), None)
    if same is None:
        return {} if old.mttr is None else {"mttr": old.mttr}
    return {f: getattr(same, f) for f in same.model_fields_set & {"crew", "cost", "mttr"}}


def _update(old: WorkstationSection, new: WorkstationSection) -> bool:
    """Copy the fields that a table gives into `old`, and return whether a given value changed."""
    fields = new.model_fields_set - {"name"}
    # A table's life, or its kinds, stand for all failures. To keep any of the old would count those
    # twice.
    if new.failure or fields & {"max_life", "mtbf"}:
        fields |= {*_LIFE_FIELDS, "failure"}
    if new.failure and not (new.mtbf or new.max_life):
        fields.add("mttr")
    lost = any(getattr(old, f) != getattr(new, f) for f in fields & old.model_fields_set)
    for field in fields:
        setattr(old, field, getattr(new, field))
    return lost


def _stages_of(table: DataTable, labels: list[str]) -> list[StageSection]:
    """Make the stages of a plant that lists none, from the table's stage column.

    Names such as "Op 2" and "Op 10", with one prefix and distinct numbers, are sorted by number.
    Others keep the order in which they first appear.
    """
    names = list({name_key(label): label for label in labels if label}.values())
    numbered = [re.fullmatch(r"(\D*)(\d{1,9})(?:\W\D*)?", fold(name)) for name in names]
    keys = [(found[1], int(found[2])) for found in numbered if found]
    if len(set(keys)) == len(names) and len({prefix for prefix, _ in keys}) == 1:
        names = [name for _, name in sorted(zip(keys, names, strict=True))]
    elif len(names) > 1:
        warn(
            f"{table.name}: the stages are taken in the order {listing(names)}. "
            "To fix the order, list them as [[stage]] in the plant file."
        )
    limits.check_count(len(names), limits.STAGES, "stages", table.name)
    return [StageSection.model_validate({"name": name}) for name in names]


def _stage(table: DataTable, row: int, label: str, stages: list[StageSection]) -> StageSection:
    """The stage that a cell refers to, by its name or by its number from 1."""
    by_name = {str(k + 1): stage for k, stage in enumerate(stages)}
    if any(stage.name.isdecimal() for stage in stages):
        by_name = {}  # numbers are then names, not places in the line
    by_name |= {name_key(stage.name): stage for stage in stages}
    by_name |= {fold(stage.name): stage for stage in stages}
    keys = (fold(label), name_key(label).removesuffix(".0"))
    if (key := next((key for key in keys if key in by_name), None)) is None:
        remedy = suggestion(label, [stage.name for stage in stages])
        raise table.error(row, "stage", f"the plant file has no stage {quote(label)}. {remedy}")
    return by_name[key]


def _warn_of_unread_columns(table: DataTable) -> None:
    """Name the columns that are not read, since a misspelt header would silently lose a field."""
    if unread := [c.header for c in table.spare() if bare(c.header) not in _COMMENT_HEADERS]:
        option = table.options.spell("column", f"FIELD = {quote(unread[0])}")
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
