"""Gather what was understood of some tables, and what is in doubt, to ask it all at once."""

from dataclasses import dataclass, field

from jlqgp.production._errors import InputError
from jlqgp.production.files.text._questions import OpenQuestions


@dataclass
class Inquiry:
    """The findings so far.

    Attributes:
        understood: sentences that say how the tables were read.
        doubts: for each table's name, the sentences that say what is unclear.
        columns, events: the likeliest answers, as values of `--column` and `--event`.
        lacks_header: whether a column is missing. No cell that may hold a name is then quoted.
    """

    understood: list[str] = field(default_factory=list)
    doubts: dict[str, list[str]] = field(default_factory=dict)
    columns: dict[str, list[str]] = field(default_factory=dict)
    events: dict[str, str] = field(default_factory=dict)
    lacks_header: bool = False

    def doubt(self, table: str, sentence: str) -> None:
        earlier = self.doubts.setdefault(table, [])
        # The first follows the table's name and a colon.
        earlier.append((sentence[0].upper() if earlier else sentence[0].lower()) + sentence[1:])

    def offer_column(self, column: str, header: str) -> None:
        if header not in (headers := self.columns.setdefault(column, [])):
            headers.append(header)

    def ask(self) -> None:
        """Raise one error with every doubt, if there is any."""
        if not self.doubts:
            return
        text = " ".join(f"{table}: {' '.join(doubts)}" for table, doubts in self.doubts.items())
        options = [("--column", f"{c}={'|'.join(headers)}") for c, headers in self.columns.items()]
        options += [("--event", f"{word}={meaning}") for word, meaning in self.events.items()]
        raise OpenQuestions(text, options) if options else InputError(text)
