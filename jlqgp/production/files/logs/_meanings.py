"""Say what each row of a table of stops is: a failure, maintenance, or time spent running."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

from jlqgp.production.files.tables._table import DataTable
from jlqgp.production.files.text._notes import warn
from jlqgp.production.files.text._words import counted, quote

from ._inquiry import Inquiry
from ._sequence import RowSequence
from ._spare_columns import SpareColumn, SpareColumns, with_counts
from ._vocabulary import (
    BLANK,
    STOPS,
    EventWords,
    Meaning,
    flag_meanings,
    likely_meaning,
    says_running,
    usual_meaning,
)

_MOST_OPTIONS = 8  # more unknown words for failures are offered as "*=failure"


class RowMeanings:
    """The meanings of one table's rows, from its event column or from one that acts as such.

    `sequence` is None if the times could not be read. Only the words can then be judged.
    """

    def __init__(
        self,
        table: DataTable,
        spares: SpareColumns,
        events: EventWords,
        sequence: RowSequence | None,
    ) -> None:
        self._table, self._spares, self._events, self.sequence = table, spares, events, sequence
        self._of_changes = not table.columns.keys() & {"end", "duration"}
        self._implied: dict[str, Meaning] = {}

    @cached_property
    def _words(self) -> list[str]:
        """The event of each row. It must not be asked for until the columns are chosen."""
        return self._table.names("event")

    @property
    def _may_be_states(self) -> bool:
        return self._of_changes or self.sequence is None or self.sequence.is_unbroken

    def choose_columns(self, no_event: bool, no_reason: bool) -> None:
        """Take the spare columns whose values show them to be the event, or to add to it."""
        table = self._table
        spares = [spare for spare in self._spares.left() if spare.counts and not no_event]
        if "event" in table.columns:
            if state := next(filter(self._is_state, spares), None):
                state.take("state")
        elif (best := max(spares, key=self._evidence, default=None)) and self._evidence(best):
            self._implied = self._flags(best)
            best.take("event")
        reasons = [spare for spare in self._spares.left() if spare.role == "reason"]
        # A column that `--event` speaks of must be heard, whatever its header.
        if named := [
            s for s in self._spares.left("words") if self._is_named(s) and s not in reasons
        ]:
            named[0].take("qualifier")
        if reasons and "reason" not in table.columns and not no_reason:
            reasons[0].take("reason")

    def _flags(self, spare: SpareColumn) -> dict[str, Meaning]:
        words = list(spare.counts or ())
        return flag_meanings(spare.header, words, self._may_be_states) if len(words) < 5 else {}

    def _is_named(self, spare: SpareColumn) -> bool:
        return any(self._events.given(word) for word in spare.counts or () if word)

    def _is_state(self, spare: SpareColumn) -> bool:
        """Whether a column says, in known words alone, if the workstation ran or stood."""
        said = {self._known(word) for word in spare.counts or ()}
        is_plain = any(map(says_running, spare.counts or ()))
        is_sure = None not in said and "running" in said and bool(said & set(STOPS))
        return is_sure and spare.role != "aside" and is_plain and self._may_be_states

    def _evidence(self, spare: SpareColumn) -> int:
        """How surely a column tells the kinds of stop apart, from 0 for not at all."""
        words = list(spare.counts or ())
        if self._is_state(spare) or self._flags(spare):
            return 5
        said = {self._known(word) or likely_meaning(word) for word in words}
        # Among work orders, "OK" and "Normal" do not mean running.
        if "running" in said and not self._may_be_states:
            is_plain = any(map(says_running, words)) and "failure" in map(usual_meaning, words)
            said -= set() if is_plain and spare.role == "status" else {"running"}
        is_known = all(map(self._known, words))
        tells = said & {"maintenance", "running", "ignore"} and (is_known or spare.holds_kinds)
        speaks = "failure" in said or (spare.role in ("status", "reason") and None in said)
        if tells and speaks and spare.role != "aside":
            return 3 + ("running" in said or is_known)
        if self._is_named(spare) and spare.role != "aside":
            return 2
        return is_known and spare.role == "status" and "failure" in said

    def _known(self, word: str) -> Meaning | None:
        given = self._events.given(word)
        return given or self._implied.get(word) or usual_meaning(word, self._of_changes)

    def read(self, default: Meaning) -> list[Meaning | None]:
        """Each row's meaning, or None for an unknown word. `default` is for a table with none."""
        table = self._table
        meanings: list[Meaning | None] = [default] * len(table.rows)
        if "event" in table.columns:
            words = self._words
            known: dict[str, Meaning | None] = {word: self._known(word) for word in set(words)}
            meanings = [known[word] for word in words]
        if "state" in table.columns:
            # A state of "Down" leaves it to the event to say why, if the row has one.
            for row, state in enumerate(table.names("state")):
                if not (self._known(state) == "failure" and self._words[row]):
                    meanings[row] = self._known(state)
        meanings = [meaning or self._events.rest for meaning in meanings]
        if "reason" in table.columns:
            # Beside a bare state such as "Down", a reason such as "Changeover" says what it was.
            read = self._known if "running" in meanings else self._events.given
            meanings = [
                (reason and read(reason)) or meaning if meaning == "failure" else meaning
                for meaning, reason in zip(meanings, self.reasons(), strict=True)
            ]
        if "qualifier" in table.columns:
            for row, word in enumerate(self._spares.at("qualifier").words):
                if self._events.given(word) not in (None, "failure") and meanings[row] != "running":
                    meanings[row] = self._events.given(word)
        return meanings

    def reasons(self) -> list[str]:
        """Each row's own word for why it stopped."""
        table = self._table
        if "reason" not in table.columns:
            return self._words
        # A reason is only a label, so a cell that became a date must not have the log refused.
        return (
            table.names("reason") if table.joined.get("reason") else self._spares.at("reason").words
        )

    def ask(self, meanings: Sequence[Meaning | None], inquiry: Inquiry, declined: bool) -> None:
        """Ask about all unknown words, and about a column that seems to say when it ran."""
        table, running = self._table, None
        if not declined and "running" not in meanings:
            # Rows that are ignored may be those for running, and no other column need then say so.
            spare, running = self._running_word(in_others="ignore" not in meanings)
            if spare is not None and spare.position != table.columns.get("event"):
                return self._ask_of_column(spare, running, inquiry)
        words = self._words
        unknown = Counter(w for w, m in zip(words, meanings, strict=True) if m is None)
        if running is not None and running not in unknown:
            doubt = f"The rows look like states, in which {quote(running)} means running."
            inquiry.doubt(table.name, doubt)
            inquiry.events[running or BLANK] = "running"
        if unknown:
            first = table.place(meanings.index(None), "event").removeprefix(f"{table.name}: ")
            inquiry.doubt(
                table.name,
                f"{first}: {counted(len(unknown), 'word')} not known as failure or maintenance, "
                f"running or to ignore: {with_counts(unknown, 100)}.",
            )
            _offer(unknown, running, inquiry)
        return None

    def _running_word(self, in_others: bool) -> tuple[SpareColumn | None, str | None]:
        """The column and the word that the order of the rows shows to mean running, if any."""
        own = [self._spares.at("event")] if "event" in self._table.columns else []
        others = [s for s in self._spares.left() if s.holds_kinds and s.role != "aside"]
        for spare in own + others * in_others if self.sequence and self._may_be_states else []:
            word = self.sequence.running_word(spare.words) if self.sequence else None
            if word is not None and not self._events.given(word) and self._known(word) != "ignore":
                return spare, word
        return None, None

    def _ask_of_column(self, spare: SpareColumn, running: str | None, inquiry: Inquiry) -> None:
        counts = spare.counts or Counter()
        # Beside a missing header, a column of words may hold people's names.
        is_safe = spare.content == "numbers" or any(map(likely_meaning, counts))
        quoted = is_safe or not inquiry.lacks_header
        inquiry.doubt(
            self._table.name,
            f"The rows look like states, running among them, and column {quote(spare.header)} "
            f"seems to say which{f': {with_counts(counts, 100)}' if quoted else ''}. "
            "If every row is a stop, give --column event=none instead.",
        )
        inquiry.offer_column("event", spare.header)
        if quoted:
            unknown = {w: n for w, n in counts.items() if w == running or not self._known(w)}
            _offer(Counter(unknown), running, inquiry)

    def describe(self, meanings: Sequence[Meaning]) -> str:
        """The words of each meaning. Warns if "*" took one that seems to mean something else."""
        table, words = self._table, self._words
        by_meaning: dict[Meaning, Counter[str]] = {}
        if "state" in table.columns:
            pairs = zip(table.names("state"), words, strict=True)
            words = [f"{state} {word}".strip() for state, word in pairs]
        for (meaning, word), count in Counter(zip(meanings, words, strict=True)).items():
            by_meaning.setdefault(meaning, Counter())[word] = count
        if (rest := self._events.rest) and "state" not in table.columns:
            taken = {w: n for w, n in by_meaning.get(rest, {}).items() if not self._known(w)}
            if odd := {w: n for w, n in taken.items() if likely_meaning(w) not in (None, rest)}:
                warn(
                    f'{table.name}: --event "*={rest}" also takes {with_counts(Counter(odd))}. '
                    "If that is wrong, give each its own --event."
                )
        said = (f"{meaning}: {with_counts(counts)}" for meaning, counts in by_meaning.items())
        return f"By column {quote(table.header('event'))}, {'; '.join(said)}."


def _offer(unknown: Counter[str], running: str | None, inquiry: Inquiry) -> None:
    """Offer the likeliest meaning of each word."""
    likely = {
        word: "running" if word == running else likely_meaning(word) or "failure"
        for word, _ in unknown.most_common()
    }
    if list(likely.values()).count("failure") > _MOST_OPTIONS:
        likely = {w: m for w, m in likely.items() if m != "failure"} | {"*": "failure"}
    # An option is cut at its first equals sign, so a wildcard stands in for that.
    inquiry.events |= {word.replace("=", "?") or BLANK: m for word, m in likely.items()}
