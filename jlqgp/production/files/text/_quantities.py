"""Numbers, durations and rates as people write them. A bad one raises ValueError with a remedy."""

import math
import re
from datetime import time, timedelta
from typing import Literal, TypeAlias

from . import _limits
from ._words import fold, quote

Mark: TypeAlias = Literal["point", "comma"]
Marks: TypeAlias = Mark | Literal["unknown"] | None

_UNITS = {
    1 / 3600: "s sec secs second seconds",
    1 / 60: "m min mins minute minutes",
    1.0: "h hr hrs hour hours",
    24.0: "d day days",
    168.0: "w wk wks week weeks",
    8760.0: "y yr yrs year years",
}
HOURS_IN = {word: size for size, words in _UNITS.items() for word in words.split()}

WORKING_DAY = "a day here is 24 working hours, not one day's shifts. Hours leave no doubt."

_ENDLESS = {"inf", "+inf", "infinity", "infinite", "∞", "never", "unlimited"}
_DIGITS = r"(?:\d|[.,]\d)(?:[\d.,]|[ '’](?=\d{3}(?!\d)))*(?:e[-+]?\d+)?"
_QUANTITY = re.compile(rf"([-+]?{_DIGITS}) ?(.*)")
_PART = re.compile(rf"({_DIGITS}) ?([a-z]+)\.?,? ?(?:and )?")
_CLOCK = re.compile(r"(?:(\d+) ?(?:d|days?),? )?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?: ?h)?")
_ISO_DURATION = re.compile(r"p((?:[\d.,]+[wd])*)(?:t((?:[\d.,]+[hms])+))?")
PIECES = {"", "pc", "pcs", "piece", "pieces", "part", "parts", "unit", "units", "ea", "items"}
_MARKS: list[tuple[Mark, str, str]] = [("point", ".", ","), ("comma", ",", ".")]
_SPELLINGS: dict[Mark, re.Pattern[str]] = {
    mark: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
        rf"(?:[{decimal}]\d*)?(?:e[-+]?\d+)?"
    )
    for mark, decimal, group in _MARKS
}


class AmbiguousNumber(ValueError):
    """A number such as 1,234, with nothing to say which mark is the decimal one."""


def tidy(text: str) -> str:
    """Lower case, single plain spaces and a plain minus sign."""
    return fold(text).replace("−", "-")


def readings(digits: str) -> dict[Mark, float]:
    """What a numeral means under each decimal mark that can read it."""
    found: dict[Mark, float] = {}
    for mark, spelling in _SPELLINGS.items():
        if spelling.fullmatch(digits):
            bare = re.sub("[, '’]" if mark == "point" else "[. '’]", "", digits)
            found[mark] = float(bare.replace(",", "."))
    return found


def marks_shown(text: str) -> set[Mark]:
    """The decimal marks that the numerals in some text prove."""
    if ("." not in text and "," not in text) or ":" in text:
        return set()
    each = (readings(digits.rstrip(".,")) for digits in re.findall(_DIGITS, tidy(text)))
    return {mark for found in each if len(found) == 1 for mark in found}


def _numeral(digits: str, mark: Marks) -> float:
    """With no mark, 1.234 has a decimal point and 1,234 is ambiguous. With "unknown" both are."""
    if digits.isdecimal():
        return float(digits)
    found = readings(digits)
    if mark in ("point", "comma"):
        if mark not in found:
            raise ValueError(f"{quote(digits)} is not a number with a decimal {mark}. Retype it.")
        return found[mark]
    if not found:
        raise ValueError(f"{quote(digits)} is not a number. Write it as in 1234.5.")
    if len(set(found.values())) > 1 and (mark == "unknown" or "," in digits):
        low, high = sorted(found.values())
        raise AmbiguousNumber(f"{quote(digits)} could be {low:g} or {high:g}.")
    return next(iter(found.values()))


def _split(value: object, mark: Marks, hint: str) -> tuple[float, str]:
    """The number in a value, and the words after it."""
    text = tidy(value) if isinstance(value, str) else ""
    if text in _ENDLESS:
        return math.inf, ""
    if found := _QUANTITY.fullmatch(text):
        value, words = _numeral(found[1], mark), found[2]
    elif isinstance(value, int | float) and not isinstance(value, bool) and value == value:
        words = ""
    else:
        raise ValueError(f"{quote(value)} is not {hint}.")
    if abs(value) > _limits.MAGNITUDE and value != math.inf:
        raise ValueError(f"{quote(value)} is too large. The limit is {_limits.MAGNITUDE:g}.")
    return float(value), words


def is_numeral(text: str) -> bool:
    """Whether some text is a bare number."""
    found = _QUANTITY.fullmatch(tidy(text))
    return bool(found and not found[2] and readings(found[1]))


def number(value: object, mark: Marks = None, unit: float = 1) -> float:
    """A plain number, or a count of pieces."""
    hint = "a number. Write one such as 12 or 0.5"
    amount, words = _split(value, mark, hint)
    if words.rstrip(".") not in PIECES:
        raise ValueError(f"{quote(value)} is not {hint}.")
    return amount * unit


def share(value: object, mark: Marks = None, unit: float = 1) -> float:
    """A fraction, or a percentage. A bare number is a share of `unit`."""
    hint = 'a share. Write one such as 0.95 or "95%"'
    amount, words = _split(value, mark, hint)
    if words not in ("", "%", "percent"):
        raise ValueError(f"{quote(value)} is not {hint}.")
    return amount / (100 if words else unit)


def hours(value: object, mark: Marks = None, unit: float = 1) -> float:
    """A length of time in hours. A bare number counts in `unit` hours."""
    hint = 'a length of time. Write hours, or add a unit as in "90 min", "1.5 h" or "2 days"'
    if isinstance(value, time):
        value = timedelta(0, value.second, value.microsecond, 0, value.minute, value.hour)
    if isinstance(value, timedelta):
        return value / timedelta(hours=1)
    if isinstance(value, str) and not value.replace(".", "").isdecimal():
        text = tidy(value)
        if clock := _CLOCK.fullmatch(text):
            if unit < 1 and text.count(":") == 1:
                raise ValueError(f"{quote(value)} could be hours or minutes. Write it as h:mm:ss.")
            d, h, m, s = (float(part.replace(",", ".")) for part in clock.groups("0"))
            return 24 * d + h + m / 60 + s / 3600
        if text != "p" and (iso := _ISO_DURATION.fullmatch(text)):
            text = "".join(iso.groups(""))
        text = re.sub(r"^(\d+ ?h ?[0-5]\d)$", r"\1 min", text)
        parts = _PART.findall(text) if len(text) < 80 and not _PART.sub("", text) else []
        if parts and all(word in HOURS_IN for _, word in parts):
            return sum(_split(digits, mark, hint)[0] * HOURS_IN[word] for digits, word in parts)
    amount, words = _split(value, mark, hint)
    if words and words not in HOURS_IN:
        raise ValueError(f"{quote(value)} is not {hint}.")
    return amount * HOURS_IN.get(words, unit)


def period(words: str) -> float | None:
    """The hours in the period of a unit such as "pcs/min", "per day" or "/8 h"."""
    found = re.fullmatch(
        r"(?:[^\d/]*/|(?:[^\d/]* )?(?:per|an?) ) ?(\d+(?:\.\d+)?)? ?([a-z]+)", words
    )
    if found and found[2] in HOURS_IN:
        return float(found[1] or 1) * HOURS_IN[found[2]] or None
    return {"pph": 1.0, "uph": 1.0, "jph": 1.0}.get(words)


def in_days(value: object) -> bool:
    """Whether a value or a unit speaks of days or longer. With shifts, that is easily misread."""
    unit = re.search(r"[a-z]+$", str(value).lower())
    return unit is not None and HOURS_IN.get(unit[0], 0) >= 24


def rate(value: object, mark: Marks = None, unit: float = 1) -> float:
    """An amount an hour. A bare number is the amount in `unit` hours."""
    hint = 'a rate. Write the amount an hour, or add a unit as in "2400/day" or "1.5/min"'
    amount, words = _split(value, mark, hint)
    if (span := period(words) if words else unit) is None:
        raise ValueError(f"{quote(value)} is not {hint}.")
    return amount / span
