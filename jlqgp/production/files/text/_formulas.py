"""Keep a spreadsheet from running text as a formula, wherever it splits a CSV file's lines.

Quotes are not enough. A spreadsheet that splits at semicolons does not see the quotes of a cell
that follows a comma, so each piece of the text can become a cell. Every piece that would be a
formula therefore gets an apostrophe in front.
"""

import re

# Spaces and quotes, which a spreadsheet may strip, and earlier guards.
_PADDING = "'\" "
_FORMULA = rf"(?=[{_PADDING}]*[-=+@＝＋－＠\t\r])"
# Names such as "Line - east" are common, and hardly anyone splits at spaces. So after a space, only
# an equals sign counts.
_INSIDE = rf"(?<=[,;|\t\r\n]){{0}}{_FORMULA}|(?<=[ :]){{0}}(?=[{_PADDING}]*=)"
_UNGUARDED = re.compile(_INSIDE.format(""))
_GUARDED = re.compile(_INSIDE.format("'"))


def guard_formulas(text: str) -> str:
    """The text with an apostrophe before each part that could be run as a formula."""
    padding, rest = _split_padding(text)
    guard = "'" if re.match(_FORMULA, text) else ""
    return guard + padding + _UNGUARDED.sub("'", rest)


def remove_guards(text: str) -> str:
    """The inverse of `guard_formulas`."""
    if "'" not in text:
        return text
    padding, rest = _split_padding(text)
    if re.match(_FORMULA, text):
        padding = padding.removeprefix("'")
    return padding + _GUARDED.sub("", rest)


def _split_padding(text: str) -> tuple[str, str]:
    rest = text.lstrip(_PADDING)
    return text[: len(text) - len(rest)], rest
