"""Parse numbers, durations and rates as people write them.

A value that cannot be read raises `ValueError` with a remedy. The caller adds the file and the
place. The readers `number`, `share`, `hours` and `rate` take the same arguments: the value, the
decimal mark if it is known, and the unit of a bare number, which a table's header may give.
"""

import math
import re
from datetime import time, timedelta
from typing import Literal, TypeAlias

from jlqgp.production._common import limits
from jlqgp.production._common.words import fold, quote

DecimalMark: TypeAlias = Literal["point", "comma"]
# If the mark is not known, None reads 1.234 with a decimal point and refuses 1,234 as ambiguous.
# "unknown" refuses both.
MarkSetting: TypeAlias = DecimalMark | Literal["unknown"] | None

# The spellings of each unit of time, under its length in hours.
_UNITS = {
    1 / 3_600_000: "ms msec millisecond milliseconds",
    1 / 3600: "s sec secs second seconds",
    1 / 60: "m min mins minute minutes",
    1.0: "h hr hrs hour hours",
    24.0: "d day days",
    168.0: "w wk wks week weeks",
    8760.0: "y yr yrs year years",
}
HOURS_IN = {word: size for size, words in _UNITS.items() for word in words.split()}

WORKING_DAY = "a day here is 24 working hours, not one day's shifts. Hours leave no doubt."

_INFINITY_WORDS = {"inf", "+inf", "infinity", "infinite", "∞", "never", "unlimited"}
# A numeral with any decimal and thousands marks. `_SPELLINGS` decides later whether they make
# sense.
_DIGITS = r"(?:\d|[.,]\d)(?:[\d.,]|[ '’](?=\d{3}(?!\d)))*(?:e[-+]?\d+)?"
# A numeral and the words after it, as in "2400 per day".
_QUANTITY = re.compile(rf"([-+]?{_DIGITS}) ?(.*)")
# One term of a duration such as "1 hour and 30 min".
_DURATION_PART = re.compile(rf"({_DIGITS}) ?([a-z]+)\.?,? ?(?:and )?")
# Days, hours, minutes and seconds, as in "1:30" or "1 day, 2:00:00".
_CLOCK_DURATION = re.compile(
    r"(?:(\d+) ?(?:d|days?),? )?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?: ?h)?"
)
# ISO 8601, as in "PT1H30M". Months and years are not accepted, because their length varies.
_ISO_DURATION = re.compile(r"p((?:[\d.,]+[wd])*)(?:t((?:[\d.,]+[hms])+))?")
PIECES = {"", "pc", "pcs", "piece", "pieces", "part", "parts", "unit", "units", "ea", "items"}
# Each convention's name, decimal mark and thousands mark.
_SEPARATORS: list[tuple[DecimalMark, str, str]] = [("point", ".", ","), ("comma", ",", ".")]
# A valid numeral under each convention: ungrouped, in thousands, or grouped as in India (1,23,456).
_SPELLINGS: dict[DecimalMark, re.Pattern[str]] = {
    mark: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
        rf"(?:[{decimal}]\d*)?(?:e[-+]?\d+)?"
    )
    for mark, decimal, group in _SEPARATORS
}


class AmbiguousNumber(ValueError):
    """A number such as 1,234, with nothing to say which mark is the decimal one."""


def tidy(text: str) -> str:
    """Lower case, single plain spaces and a plain minus sign."""
    return fold(text).replace("−", "-")


def readings(digits: str) -> dict[DecimalMark, float]:
    """The value of a numeral under each decimal mark for which it is valid."""
    found: dict[DecimalMark, float] = {}
    for mark, spelling in _SPELLINGS.items():
        if spelling.fullmatch(digits):
            bare = re.sub("[, '’]" if mark == "point" else "[. '’]", "", digits)
            found[mark] = float(bare.replace(",", "."))
    return found


def marks_shown(text: str) -> set[DecimalMark]:
    """The decimal marks for which `text` is evidence: it has a numeral that only they can read."""
    if ("." not in text and "," not in text) or ":" in text:
        return set()
    each = (readings(digits.rstrip(".,")) for digits in re.findall(_DIGITS, tidy(text)))
    return {mark for found in each if len(found) == 1 for mark in found}


def _numeral(digits: str, mark: MarkSetting) -> float:
    """The value of a numeral.

    Raises `AmbiguousNumber` if it depends on a mark that is not known.
    """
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


def _split(value: object, mark: MarkSetting, hint: str) -> tuple[float, str]:
    """Split a value into its number and the words after it. `hint` completes the error message."""
    text = tidy(value) if isinstance(value, str) else ""
    if text in _INFINITY_WORDS:
        return math.inf, ""
    # A value that is not text must be a number. `value == value` excludes NaN.
    if found := _QUANTITY.fullmatch(text):
        value = _numeral(found[1], mark)
        words = found[2]
    elif isinstance(value, int | float) and not isinstance(value, bool) and value == value:
        words = ""
    else:
        raise ValueError(f"{quote(value)} is not {hint}.")
    if abs(value) > limits.MAGNITUDE and value != math.inf:
        raise ValueError(f"{quote(value)} is too large. The limit is {limits.MAGNITUDE:g}.")
    return float(value), words


def is_numeral(text: str) -> bool:
    """Whether some text is a bare number."""
    found = _QUANTITY.fullmatch(tidy(text))
    return bool(found and not found[2] and readings(found[1]))


def number(value: object, mark: MarkSetting = None, unit: float = 1) -> float:
    """Parse a plain number or a count of pieces, such as "9 pcs", and multiply it by `unit`."""
    hint = "a number. Write one such as 12 or 0.5"
    amount, words = _split(value, mark, hint)
    if words.rstrip(".") not in PIECES:
        raise ValueError(f"{quote(value)} is not {hint}.")
    return amount * unit


def share(value: object, mark: MarkSetting = None, unit: float = 1) -> float:
    """Parse a fraction or a percentage.

    A bare number is divided by `unit`: 100 under a "%" header.
    """
    hint = 'a share. Write one such as 0.95 or "95%"'
    amount, words = _split(value, mark, hint)
    if words not in ("", "%", "percent"):
        raise ValueError(f"{quote(value)} is not {hint}.")
    return amount / (100 if words else unit)


def hours(value: object, mark: MarkSetting = None, unit: float = 1) -> float:
    """Parse a length of time into hours. A bare number is multiplied by `unit`."""
    hint = 'a length of time. Write hours, or add a unit as in "90 min", "1.5 h" or "2 days"'
    if isinstance(value, time):
        value = timedelta(0, value.second, value.microsecond, 0, value.minute, value.hour)
    if isinstance(value, timedelta):
        return value / timedelta(hours=1)
    if isinstance(value, str) and not value.replace(".", "").isdecimal():
        text = tidy(value)
        if clock := _CLOCK_DURATION.fullmatch(text):
            # Under a header in minutes or seconds, 1:30 may well mean a minute and a half.
            if unit < 1 and text.count(":") == 1:
                raise ValueError(f"{quote(value)} could be hours or minutes. Write it as h:mm:ss.")
            d, h, m, s = (float(part.replace(",", ".")) for part in clock.groups("0"))
            return 24 * d + h + m / 60 + s / 3600
        if text != "p" and (iso := _ISO_DURATION.fullmatch(text)):
            text = "".join(iso.groups(""))
        # "1h30" leaves the unit of the minutes out.
        text = re.sub(r"^(\d+ ?h ?[0-5]\d)$", r"\1 min", text)
        parts = (
            _DURATION_PART.findall(text)
            if len(text) < 80 and not _DURATION_PART.sub("", text)
            else []
        )
        if parts and all(word in HOURS_IN for _, word in parts):
            return sum(_split(digits, mark, hint)[0] * HOURS_IN[word] for digits, word in parts)
    amount, words = _split(value, mark, hint)
    if words and words not in HOURS_IN:
        raise ValueError(f"{quote(value)} is not {hint}.")
    return amount * HOURS_IN.get(words, unit)


def is_length(value: object) -> bool:
    """Whether `hours` reads a value as a finite length, at least once its decimal mark is known."""
    try:
        return math.isfinite(hours(value))
    except ValueError as error:
        return isinstance(error, AmbiguousNumber)


def period(words: str) -> float | None:
    """The hours in the period of a unit such as "pcs/min", "per day" or "/8 h"."""
    found = re.fullmatch(
        r"(?:[^\d/]*/|(?:[^\d/]* )?(?:per|an?) ) ?(\d+(?:\.\d+)?)? ?([a-z]+)", words
    )
    if found and found[2] in HOURS_IN:
        return float(found[1] or 1) * HOURS_IN[found[2]] or None
    # Pieces, units or jobs per hour.
    return {"pph": 1.0, "uph": 1.0, "jph": 1.0}.get(words)


def in_days(value: object) -> bool:
    """Whether a value or a unit is in days or longer, which shifts make easy to misread."""
    unit = re.search(r"[a-z]+$", str(value).lower())
    return unit is not None and HOURS_IN.get(unit[0], 0) >= 24


def rate(value: object, mark: MarkSetting = None, unit: float = 1) -> float:
    """Parse a rate into an amount per hour. A bare number is the amount in `unit` hours."""
    hint = 'a rate. Write the amount an hour, or add a unit as in "2400/day" or "1.5/min"'
    amount, words = _split(value, mark, hint)
    if (span := period(words) if words else unit) is None:
        raise ValueError(f"{quote(value)} is not {hint}.")
    return amount / span
