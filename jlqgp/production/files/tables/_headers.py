"""Which header of a table is which of our columns, and what unit it states."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from jlqgp.production.files.text import _limits
from jlqgp.production.files.text._quantities import HOURS_IN, PIECES, period
from jlqgp.production.files.text._words import fold

WORKSTATION_HEADERS = [
    *("workstation name", "workstation id", "machine", "machine name", "machine id"),
    *("station", "equipment", "equipment id", "asset"),
]


class Layout(NamedTuple):
    """The columns of one kind of table."""

    spellings: Mapping[str, Sequence[str]]  # each column's other headers, the likeliest first
    required: Sequence[Sequence[str]]  # of each group, one column must be there
    labels: Sequence[str]  # the columns that hold names and keywords, the chief first
    most_rows: int = _limits.ROWS


class Found(NamedTuple):
    """A header that may be a column. The lowest rank is the best."""

    rank: int
    position: int
    unit: str


def bare(header: str) -> str:
    """A header without letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", fold(header))


def is_unit(words: str) -> bool:
    return words in HOURS_IN or words in PIECES or words in ("%", "percent") or bool(period(words))


@lru_cache(maxsize=4096)
def _readings(header: str) -> dict[str, str]:
    """Each way to cut a header into a bare name and a unit, as in "Duration (min)" or "mttr_h"."""
    text = fold(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", header)).replace("_", " ")
    if found := re.fullmatch(r"([^(\[]+)[(\[](?:in )?(.*)[)\]]\W*", text):
        return {bare(found[1]): found[2].strip(" ."), bare(text): found[2].strip(" .")}
    readings = {bare(text): text if text in HOURS_IN else ""}
    for cut in reversed(list(re.finditer(r"[ ,]+(?:in )?|(?=[/%])", text))):
        if (unit := text[cut.end() :].rstrip(".")) and is_unit(unit):
            readings |= {bare(text[: cut.start()]): unit, bare(text): unit}
    return readings


def match(cells: list[Any], layout: Layout, chosen: Mapping[str, str]) -> dict[str, list[Found]]:
    """The headers in a row that could be each column, the best first."""
    headers = {
        i: cell for i, cell in enumerate(cells) if isinstance(cell, str) and 0 < len(cell) < 200
    }
    found: dict[str, list[Found]] = {}
    for column, wanted in chosen.items():
        for i, header in headers.items():
            readings = _readings(header)
            if bare(wanted) in readings:
                rank = (fold(wanted) != fold(header)) + (bare(wanted) != bare(header))
                found.setdefault(column, []).append(Found(rank, i, readings[bare(wanted)]))
            elif not any(readings.values()) and (unit := _readings(wanted).get(bare(header))):
                # "Downtime (min)" chooses the header Downtime, and gives it the unit that it lacks.
                found.setdefault(column, []).append(Found(3, i, unit))
    taken = {min(candidates).position for candidates in found.values()}
    known = {
        bare(spelling): (column, rank)
        for column, spellings in layout.spellings.items()
        for rank, spelling in enumerate([column, *spellings])
        if column not in chosen
    }
    for i, header in headers.items():
        readings = _readings(header)
        if i not in taken and (names := [name for name in readings if name in known]):
            name = max(names, key=len)
            column, rank = known[name]
            found.setdefault(column, []).append(Found(rank, i, readings[name]))
    return {column: sorted(candidates) for column, candidates in found.items()}
