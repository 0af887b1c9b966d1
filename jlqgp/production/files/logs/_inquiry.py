"""Gather what is in doubt about some tables, to ask it all at once."""

from collections.abc import Iterable

from jlqgp.production._common.questions import OpenQuestions
from jlqgp.production._errors import InputError
from jlqgp.production.files.tables._contents import BLANK, describe_columns
from jlqgp.production.files.tables._table import DataTable


class Inquiry:
    """The doubts so far under each table's name, and the options that need an answer."""

    def __init__(self) -> None:
        self.doubts: dict[str, list[str]] = {}
        self._blanks: list[tuple[str, str]] = []
        self._described: dict[str, DataTable] = {}

    def doubt(self, table: str, sentence: str, blanks: Iterable[tuple[str, str]] = ()) -> None:
        self.doubts.setdefault(table, []).append(sentence)
        self._blanks += blanks

    def ask_columns(self, table: DataTable, sentence: str, *columns: str) -> None:
        """Ask which headers some columns have. The message then says what each column holds."""
        self.doubt(table.name, sentence, (("--column", column) for column in columns))
        self._described[table.name] = table

    def ask_words(self, table: str, sentence: str, words: Iterable[str]) -> None:
        # An option is cut at its first equals sign, so a wildcard stands in for that.
        blanks = (("--event", word.replace("=", "?") or BLANK) for word in words)
        self.doubt(table, f"{sentence} Each is failure, maintenance, running or ignore.", blanks)

    def asks(self, column: str) -> bool:
        return ("--column", column) in self._blanks

    def settle(self) -> None:
        """Raise one error with every doubt, if there is any."""
        for name, table in self._described.items():
            self.doubts[name].append(describe_columns(table))
        text = " ".join(f"{table}: {' '.join(doubts)}" for table, doubts in self.doubts.items())
        if self._blanks:
            raise OpenQuestions(text, list(dict.fromkeys(self._blanks)))
        if text:
            raise InputError(text)
