"""Complete the columns of a table of stops by the English words in their headers, or ask."""

from datetime import timedelta
from itertools import pairwise, takewhile
from typing import Literal

from jlqgp.production._common.words import fold, quote
from jlqgp.production._common.zones import HOUR
from jlqgp.production.files.tables._contents import DATES, PEOPLE, Content, TableColumn
from jlqgp.production.files.tables._headers import bare, spellings, stated_unit
from jlqgp.production.files.tables._inquiry import Inquiry
from jlqgp.production.files.tables._table import DataTable
from jlqgp.production.files.text._dates import stamp
from jlqgp.production.files.text._quantities import HOURS_IN

from ._vocabulary import usual_meaning

Role = Literal["aside", "status", "reason", "code", "place"]

# The words of a header that tell what its column is for. The first role that fits counts.
_ROLES: dict[Role, str] = {
    "aside": (
        f"{PEOPLE} shift crew team department dept comment comments note notes remark remarks "
        "action order wo ticket priority severity product batch lot sku job cost price week "
        "weekday month year quarter schicht turno"
    ),
    "status": "status state condition activity event type kind class typ art tipo",
    "reason": "reason cause failure fault problem error alarm component description",
    "code": "mode category code",
    "place": "line area plant site cell hall building factory location",
}
_ORDER_STATES = spellings("open, closed, complete, completed, done, in progress, resolved, fixed")
ORDER_STATES = {
    *_ORDER_STATES,
    *spellings("close, comp, finished, active, new, approved, assigned"),
}
# Words that make a header of times that of the start, the end, or neither.
_BEGINS = "start started begin began from"
_STOPS = "stop stopped down failed failure fault breakdown occurred"
_ENDS = "end ended finish finished fixed restored restart restarted resumed repaired"
_INTENDED = "planned scheduled target due expected estimated shift"
_TIMES: tuple[Content, ...] = ("dates with times", "dates", "times of day")


def role_of(column: TableColumn) -> Role | None:
    """What a column's header says that it is for, if that is in English."""
    is_order_state = any(fold(word) in _ORDER_STATES for word in column.counts)
    if is_order_state and "failure" not in map(usual_meaning, column.counts):
        return "aside"
    return next((role for role, words in _ROLES.items() if column.mentions(words)), None)


def varies(column: TableColumn, table: DataTable) -> bool:
    """Whether a column does more than describe each workstation, by being alike in its rows."""
    names = table.names("workstation")
    return len(set(zip(names, column.words, strict=True))) > len(set(names))


def complete_times(table: DataTable, inquiry: Inquiry) -> None:
    """Take the columns of times whose headers say what they are, and ask for the start."""
    found = table.columns
    if table.declines("end") and "end_date" not in table.chosen:
        found.pop("end_date", None)
    _join_date_parts(table)
    if not found.keys() & {"start", "start_date"}:
        _take_named(table, "start", _BEGINS, "dates with times", "dates")
    _add_time_of_day(table, "start", _BEGINS)
    if "duration" in found:
        _add_time_of_day(table, "start", _STOPS)
    if "start" in found and not table.units.get("duration") and "end_date" not in found:
        _take_end(table, inquiry)
    _add_time_of_day(table, "end", _ENDS)
    # A date column with no time column beside it holds the whole time.
    for column in ("start", "end"):
        if column not in found and f"{column}_date" in found:
            _rename_column(table, f"{column}_date", column)
    times = _spare_times(table)
    has_clocks = any(column.content != "dates" for column in times)
    is_chosen = table.chosen.keys() & {"start", "start_date"}
    if "start" not in found:
        is_split = {"dates", "times of day"} <= {column.content for column in times}
        apart = " Under start_date goes the date beside a time of day, or none." * is_split
        apart = apart if times else ' A date in parts is named as in "Year+Month+Day".'
        sentence = f"There is {table.say_missing('start')}.{apart}"
        inquiry.ask_columns(table, sentence, "start", *["start_date"] * is_split)
    elif table["start"].content == "dates" and has_clocks and not is_chosen:
        sentence = "The starts are dates alone, but another column has times of day."
        inquiry.ask_columns(table, f"{sentence} Name that of the start, or the dates.", "start")
    else:
        _complete_dates(table, inquiry)
    _complete_duration(table, inquiry)


def _complete_dates(table: DataTable, inquiry: Inquiry) -> None:
    """Find the dates of a start and an end that are times of day, or ask for them."""
    found = table.columns
    days = None
    if table["start"].content != "times of day":
        days = table["start"]
    elif "start_date" in found or _take_named(table, "start_date", _BEGINS, "dates"):
        days = table["start_date"]
        if not table.units["start_date"] and _may_be_of_shifts(days, table["start"]):
            sentence = (
                f"A night may run past {quote(days.header)}. Say when its day begins, as in "
                f'"{days.header} (06:00)", or (00:00) if it is the date of each start.'
            )
            inquiry.ask_columns(table, sentence, "start_date")
    elif table.spare(*DATES) and "start_date" not in table.chosen:
        hint = 'A day that begins after midnight is given as in "Shift date (06:00)".'
        inquiry.ask_columns(table, f"The starts have no dates. {hint}", "start_date")
    if not days or "end" not in found or "end_date" in {*found, *table.chosen}:
        return
    if table["end"].content == "times of day" and not _take_named(
        table, "end_date", _ENDS, "dates"
    ):
        others = (c for c in _spare_times(table) if c.content == "dates" and role_of(c) != "aside")
        if any(c.words != days.words and not _mostly_precedes(c, days) for c in others):
            sentence = "The ends have no dates. Name their column, or give none."
            inquiry.ask_columns(table, sentence, "end_date")


def _may_be_of_shifts(days: TableColumn, starts: TableColumn) -> bool:
    """Whether early starts may be dated the day before, by the header or the order of the rows."""
    rows = [(cells[days.position], stamp(cells[starts.position])) for _, cells in days.rows[:2000]]
    times = [(day, found.clock / HOUR) for day, found in rows if found and found.clock is not None]
    if days.mentions("shift schicht production"):
        return any(hour < 8 for _, hour in times)
    back = [b < 8 for (day, a), (same, b) in pairwise(times) if day == same and b < a]
    return bool(back) and all(back)


def _complete_duration(table: DataTable, inquiry: Inquiry) -> None:
    """Join a column of units to bare durations, and ask if hours have their minutes beside them."""
    if "duration" not in table.columns or table.joined.get("duration"):
        return
    own = table["duration"]
    if not (table.units["duration"] or _has_unit(own)):
        for column in table.spare("words"):
            said = set(map(fold, column.counts)) - {""}
            is_near = column.position == own.position + 1 or column.mentions("unit uom einheit")
            are_units = any(word[1:] and word in HOURS_IN for word in said) or said <= {"h", "m"}
            if said and is_near and are_units:
                table.joined["duration"] = (column.position,)
    elif "duration" not in table.chosen and "end" not in table.columns:
        for column in table.spare("numbers"):
            is_unit = fold(column.header) in HOURS_IN and abs(column.position - own.position) == 1
            if is_unit and "".join(own.words + column.words).isdecimal():
                both = quote(f"{own.header}+{column.header}")
                sentence = f"The duration may be in two parts. Give {both} if so, or else one."
                inquiry.ask_columns(table, sentence, "duration")


def _rename_column(table: DataTable, old: str, new: str) -> None:
    table.columns[new] = table.columns.pop(old)
    table.units[new] = table.units.pop(old)
    table.joined[new] = table.joined.pop(old, ())


def _join_date_parts(table: DataTable) -> None:
    """Make one date of the columns year, month and day, and perhaps hour and minute."""
    found = table.columns
    headers = {bare(str(header)): i for i, header in enumerate(table.headers)}
    if (day := headers.get("day", headers.get("date"))) is None:
        return
    cells = (str(cells[day]) for _, cells in table.rows)
    if not all(cell.isdecimal() and len(cell) < 3 for cell in cells if cell):
        return
    for column in {"start", "start_date"} & found.keys():
        if found[column] == day and column not in table.chosen:
            del found[column]  # a day of the month is no time by itself
    if (
        {"year", "month"} <= headers.keys()
        and "start_date" not in found
        and day not in found.values()
    ):
        clock = takewhile(headers.__contains__, ["hour", "minute", "second"])
        found["start_date"] = headers["year"]
        table.units["start_date"] = ""
        table.joined["start_date"] = (headers["month"], day, *map(headers.__getitem__, clock))


def _take_named(table: DataTable, column: str, words: str, *contents: Content) -> bool:
    """Take a column of times if it is the only one whose header has one of these words."""
    named = [c for c in _spare_times(table) if c.content in contents and c.mentions(words)]
    is_taken = len(named) == 1 and (column not in table.chosen or f"{column}_date" in table.columns)
    is_taken &= not table.declines(column)
    if is_taken:
        table.take(named[0], column)
    return is_taken


def _add_time_of_day(table: DataTable, column: str, words: str) -> None:
    """If only the date of the start or the end has been found, take its time from beside it."""
    found = table.columns
    day = f"{column}_date"
    if column in found and day not in found and table[column].content == "dates":
        _rename_column(table, column, day)
    if day in found and column not in found and not _holds_moments(table, day):
        _take_named(table, column, words, "dates with times", "times of day")


def _holds_moments(table: DataTable, day: str) -> bool:
    return table[day].content == "dates with times" or len(table.joined.get(day, ())) > 2


def _take_end(table: DataTable, inquiry: Inquiry) -> None:
    """Take the column whose header says that it is the end, unless it comes before the start."""
    start = table["start"]
    if "end" in table.columns or not start.content:
        return
    is_taken = _take_named(table, "end", f"{_ENDS} stop stopped", start.content)
    # In some logs the machine stops first, and then starts again.
    if is_taken and _mostly_precedes(table["end"], start):
        sentence = f"Column {quote(start.header)} comes after {quote(table['end'].header)}."
        inquiry.ask_columns(
            table, f"{sentence} Name the start and the end of a stop.", "start", "end"
        )
        del table.columns["start"], table.columns["end"]


def _mostly_precedes(first: TableColumn, second: TableColumn) -> bool:
    """Whether the first times of one column mostly lie before those beside them in another."""
    votes = 0
    for _, cells in first.rows[:50]:
        if (a := stamp(cells[first.position])) and (b := stamp(cells[second.position])):
            spans = (b.days[order] - a.days[order] for order in a.days if order in b.days)
            days = min(spans, key=abs, default=timedelta())
            votes += 1 if days + (b.clock or timedelta()) > (a.clock or timedelta()) else -1
    return votes > 0


def _spare_times(table: DataTable) -> list[TableColumn]:
    """The unused columns of times, other than lengths and the times that were only intended."""
    return [c for c in table.spare(*_TIMES) if not (c.mentions(_INTENDED) or _has_unit(c))]


def _has_unit(column: TableColumn) -> bool:
    """Whether its header or its first cell names a unit of time."""
    is_bare = column.content != "numbers" or next(filter(None, column.words), "0")[-1].isdigit()
    return stated_unit(column.header) in HOURS_IN or not is_bare


def ask_for_ends(table: DataTable, inquiry: Inquiry, of_states: bool) -> None:
    """A log may have no ends, but not while it has a column that could hold them."""
    if table.columns.keys() & {"end", "duration"} or any(map(table.declines, ("end", "duration"))):
        return
    times = [column for column in _spare_times(table) if role_of(column) != "aside"]
    lengths = [
        column
        for column in table.spare("numbers", "times of day")
        if _has_unit(column)
        or not (of_states or role_of(column) or column.mentions("id no nr number"))
    ]
    asked = ["end"] * (len(times) > ("start" not in table.columns)) + ["duration"] * bool(lengths)
    if asked:
        sentence = f"There is {' and '.join(map(table.say_missing, asked))}."
        hint = (
            'A length may be given its unit, as in "Lost (min)", and none says that there is none.'
        )
        inquiry.ask_columns(table, f"{sentence} {hint}", *asked)


def ask_for_names(table: DataTable, inquiry: Inquiry, needed: bool) -> None:
    """Ask for the workstations, unless the log can only be that of one machine."""
    if needed or (not table.declines("workstation") and any(map(_may_name, table.spare()))):
        hint = "For a log of one machine, give --name NAME instead."
        sentence = f"There is {table.say_missing('workstation')}. {hint}"
        inquiry.ask_columns(table, sentence, "workstation")


def _may_name(column: TableColumn) -> bool:
    """Whether a column has several words, or whole numbers that recur, and no other plain use."""
    is_of_machines = column.mentions("machine equipment asset station node unit device turbine")
    if role_of(column) == "aside" or (
        role_of(column) not in (None, "place") and not is_of_machines
    ):
        return False
    values = set(column.words)
    are_codes = all(map(str.isdecimal, values - {""})) and len(values) <= len(column.words) / 2
    return len(values) > 1 and (column.content == "words" or column.holds_kinds or are_codes)
