"""Gather what is in doubt about some tables, to ask it all at once with a blank for each answer."""

import json
from collections.abc import Iterable

from jlqgp.production._common.questions import UNANSWERED, OpenQuestions
from jlqgp.production._common.words import quote
from jlqgp.production._documents import Document
from jlqgp.production._errors import InputError

from ._contents import BLANK
from ._table import DataTable


class Inquiry:
    """The doubts so far under each table's name, and the options that need an answer.

    If a plant file names the table, `field` is the field that does so, and `entry` its value. The
    answers are then asked for there, and otherwise on the command line.
    """

    def __init__(self, field: str = "", entry: Document | None = None) -> None:
        self.doubts: dict[str, list[str]] = {}
        self._field = field
        self._entry = entry or {}
        self._blanks: list[tuple[str, str | None]] = []
        self._described: dict[str, DataTable] = {}

    def ask(
        self, table: str, sentence: str, option: str = "", keys: Iterable[str | None] = ()
    ) -> None:
        """Note a doubt, and a blank in `option` for each key. None is the option's whole value."""
        self.doubts.setdefault(table, []).append(sentence)
        self._blanks += ((option, key) for key in keys)

    def ask_columns(self, table: DataTable, sentence: str, *columns: str) -> None:
        """Ask which headers some columns have. The message then says what each column holds."""
        self.ask(table.name, sentence, "columns" if self._field else "--column", columns)
        self._described[table.name] = table

    def ask_missing(self, table: DataTable, columns: Iterable[str]) -> None:
        for column in columns:
            self.ask_columns(table, f"There is {table.say_missing(column)}.", column)

    def ask_events(self, table: str, sentence: str, words: Iterable[str]) -> None:
        # An option is cut at its first equals sign, so a wildcard stands in for that.
        keys = (word.replace("=", "?") or BLANK for word in words)
        sentence += " Each is failure, maintenance, running or ignore."
        self.ask(table, sentence, "--event", keys)

    def asks(self, column: str) -> bool:
        return ("--column", column) in self._blanks

    def settle(self) -> None:
        """Raise one error with every doubt, if there is any."""
        for name, table in self._described.items():
            self.doubts[name].append(_describe_columns(table))
        text = " ".join(f"{table}: {' '.join(doubts)}" for table, doubts in self.doubts.items())
        if self._blanks and self._field:
            for option, key in self._blanks:
                keyed = {**self._entry.get(option, {}), key: UNANSWERED}
                self._entry[option] = UNANSWERED if key is None else keyed
            line = f"{self._field} = {_spell_inline(self._entry)}"
            raise InputError(
                f"{text} Fill in each {UNANSWERED}, and write in the plant file: {line}"
            )
        if self._blanks:
            raise OpenQuestions(text, list(dict.fromkeys(self._blanks)))
        if text:
            raise InputError(text)


def _describe_columns(table: DataTable) -> str:
    """A sentence that says of each column what it is read as, or else what it holds."""
    uses = {part.position: column for column in table.columns for part in table.parts(column)}
    said = []
    for column in table.contents[:100]:
        if uses.get(column.position, "reason") != "reason":  # a reason may turn out to be the event
            said.append(f"{quote(column.header)} is read as {uses[column.position]}")
        elif column.header:
            said.append(f"{quote(column.header)} holds {column.describe()}")
    return f"Of the columns, {'; '.join(said)}."


def _spell_inline(value: object) -> str:
    """A value as TOML, on one line."""
    if not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    keys = (key if key.isascii() and key.isidentifier() else _spell_inline(key) for key in value)
    pairs = zip(keys, map(_spell_inline, value.values()), strict=True)
    return f"{{ {', '.join(f'{key} = {text}' for key, text in pairs)} }}"
