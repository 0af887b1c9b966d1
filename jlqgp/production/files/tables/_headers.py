"""Match the headers of a table to the columns that are wanted, and find the units they state."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from types import MappingProxyType
from typing import NamedTuple

from jlqgp.production._common import limits
from jlqgp.production._common.words import fold
from jlqgp.production.files.text._quantities import HOURS_IN, PIECES, period

from ._cells import Cell

WORKSTATION_HEADERS = [
    *("workstation name", "workstation id", "machine", "machine name", "machine id"),
    *("station", "equipment", "equipment id", "asset"),
]
NO_COLUMN = "none"  # as a chosen header, it says that the table has no such column


class TableLayout(NamedTuple):
    """The columns of one kind of table.

    Attributes:
        spellings: for each column, the other headers that it may have, the likeliest first.
        required: groups of columns. The table needs at least one column of each group.
        labels: the columns that hold names and keywords rather than numbers, the most important
            first.
        most_rows: the limit on data rows.
        fallbacks: less certain headers. They count only if no column of the group has been found.
    """

    spellings: Mapping[str, Sequence[str]]
    required: Sequence[Sequence[str]]
    labels: Sequence[str]
    most_rows: int = limits.ROWS
    fallbacks: Mapping[str, Sequence[str]] = MappingProxyType({})


class HeaderMatch(NamedTuple):
    """A header that may be a wanted column.

    Attributes:
        rank: how well it matches. The lowest is the best, so matches sort best first.
        position: its index in the row.
        unit: the unit that it states, or "".
        more: the positions of further columns that are joined to it, as by "Line+Machine".
        more_units: the unit that each of those states, or "".
    """

    rank: int
    position: int
    unit: str
    more: tuple[int, ...] = ()
    more_units: tuple[str, ...] = ()


@lru_cache(maxsize=4096)
def bare(header: str) -> str:
    """A header without letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", fold(header))


def spellings(text: str) -> list[str]:
    """Headers from one text that separates them with commas."""
    return text.split(", ")


def is_unit(words: str) -> bool:
    return words in HOURS_IN or words in PIECES or words in ("%", "percent") or bool(period(words))


@lru_cache(maxsize=4096)
def _readings(header: str) -> dict[str, str]:
    """Each way to split a header such as "Duration (min)" or "mttr_h", as {bare name: unit}."""
    # Separate the words of CamelCase and snake_case.
    text = fold(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", header)).replace("_", " ")
    if found := re.fullmatch(r"([^(\[]+)[(\[](?:in )?(.*)[)\]]\W*", text):
        return {bare(found[1]): found[2].strip(" ."), bare(text): found[2].strip(" .")}
    # A header such as "Minutes" or "Minutes lost" begins with its unit.
    leading = re.match(r"(seconds|mins|minutes|hours|days) ", text)
    readings = {bare(text): text if text in HOURS_IN else leading[1] if leading else ""}
    for cut in reversed(list(re.finditer(r"[ ,]+(?:in )?|(?=[/%])", text))):
        if (unit := text[cut.end() :].rstrip(".")) and is_unit(unit):
            readings |= {bare(text[: cut.start()]): unit, bare(text): unit}
    return readings


def stated_unit(header: str) -> str:
    """The unit that a header states, or ""."""
    return max(_readings(header).values())


def match(
    cells: list[Cell], layout: TableLayout, chosen: Mapping[str, str]
) -> dict[str, list[HeaderMatch]]:
    """For each column, the headers in a row that could be it, the best first.

    `chosen` holds the headers that the user named for some columns. These go first, and the other
    columns are then found by the layout's spellings.
    """
    headers = {
        i: cell for i, cell in enumerate(cells) if isinstance(cell, str) and 0 < len(cell) < 200
    }
    found = {
        column: candidates
        for column, wanted in chosen.items()
        if (candidates := _match_choice(headers, wanted)) and fold(wanted) != NO_COLUMN
    }
    _add_known(found, headers, {c: [c, *s] for c, s in layout.spellings.items() if c not in chosen})
    settled = {c for group in layout.required if found.keys() & set(group) for c in group}
    settled |= {*found, *chosen}
    _add_known(found, headers, {c: s for c, s in layout.fallbacks.items() if c not in settled})
    return {column: sorted(candidates) for column, candidates in found.items()}


def _match_choice(headers: Mapping[int, str], wanted: str) -> list[HeaderMatch]:
    """The headers that a user's choice means. "A|B" is either header, and "A+B" joins both."""
    found = []
    for i, header in headers.items():
        readings = _readings(header)
        if bare(wanted) in readings:
            # 0 is the same text, 1 differs in punctuation, and 2 lacks the header's unit.
            rank = (fold(wanted) != fold(header)) + (bare(wanted) != bare(header))
            found.append(HeaderMatch(rank, i, readings[bare(wanted)]))
        elif not any(readings.values()) and (unit := _readings(wanted).get(bare(header))):
            # "Downtime (min)" chooses the header Downtime, and gives it the unit that it lacks.
            found += [HeaderMatch(3, i, unit)] * ("+" not in unit)
    if not found and "|" in wanted:
        each = (_match_choice(headers, part.strip()) for part in wanted.split("|"))
        return next(filter(None, each), [])
    if not found and "+" in wanted:
        names = wanted.removesuffix(f"+{NO_COLUMN}").split("+")  # "A+none" is A and no other
        parts = [_match_choice(headers, name.strip()) for name in names]
        if all(parts):
            first, *others = map(min, parts)
            more = tuple(other.position for other in others)
            return [first._replace(more=more, more_units=tuple(other.unit for other in others))]
    return found


def _add_known(
    found: dict[str, list[HeaderMatch]],
    headers: Mapping[int, str],
    spellings: Mapping[str, Sequence[str]],
) -> None:
    """Add to `found` each header that is still free and has one of these spellings."""
    taken = {i for best in map(min, found.values()) for i in (best.position, *best.more)}
    known = {
        bare(spelling): (column, rank)
        for column, words in spellings.items()
        for rank, spelling in enumerate(words)
    }
    for i, header in headers.items():
        readings = _readings(header)
        if i not in taken and (names := [name for name in readings if name in known]):
            name = max(names, key=len)
            column, rank = known[name]
            found.setdefault(column, []).append(HeaderMatch(rank, i, readings[name]))
