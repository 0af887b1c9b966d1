"""Say what each row of a table of stops is: a failure, maintenance, or time spent running."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from jlqgp.production._common.notes import warn
from jlqgp.production._common.words import counted, fold, quote
from jlqgp.production._fitting.sequence import RowSequence
from jlqgp.production.files.tables._contents import TableColumn, with_counts
from jlqgp.production.files.tables._inquiry import Inquiry
from jlqgp.production.files.tables._table import DataTable

from ._cancelled import ask_for_cancelled
from ._columns import role_of, varies
from ._vocabulary import (
    STOPS,
    VOID,
    EventWords,
    Meaning,
    casts_doubt,
    flag_meanings,
    is_vague,
    names_damage,
    says_running,
    usual_meaning,
)


class RowMeanings:
    """The meanings of one table's rows, by the user's options and else by known words.

    Making it chooses the columns. `sequence` is None if the times could not be read.
    """

    def __init__(self, table: DataTable, events: EventWords, sequence: RowSequence | None) -> None:
        self._table = table
        self._events = events
        self._of_changes = not table.columns.keys() & {"end", "duration"}
        self._may_be_states = self._of_changes or sequence is None or sequence.is_unbroken
        self._implied: dict[str, Meaning] = {}
        self._is_contested = False
        if "event" not in table.chosen:
            self._choose_event()
        reasons = [c for c in table.spare() if role_of(c) in ("reason", "code")]
        if reasons and "reason" not in table.columns and "reason" not in table.chosen:
            self._table.take(reasons[0], "reason")
        self._words = table.names("event")

    def _choose_event(self) -> None:
        """Take the column whose words are all known, or else that which `--event` speaks of."""
        spare = [c for c in self._table.spare() if c.counts and role_of(c) != "aside"]
        states = list(filter(self._is_state, spare))
        if "event" in self._table.columns:
            if len(states) == 1:
                self._table.take(states[0], "state")
            return
        flags = [column for column in spare if self._flags(column)]
        named = [c for c in spare if any(map(self._events.given, filter(None, c.counts)))]
        if self._events.rest:  # "*" is not for the rows that plainly say that it ran
            named = named or [c for c in spare if any(map(says_running, c.counts))]
        claims = states or flags or named or list(filter(self._is_kind, spare))
        self._is_contested = len(claims) > 1
        if len(claims) == 1:
            self._implied = self._flags(claims[0])
            self._table.take(claims[0], "event")

    def _flags(self, column: TableColumn) -> dict[str, Meaning]:
        return flag_meanings(column.header, list(column.counts), self._may_be_states)

    def _is_state(self, column: TableColumn) -> bool:
        """Whether a column says, in known words alone, if the workstation ran or stood."""
        said = {usual_meaning(word, self._of_changes) for word in column.counts}
        is_sure = None not in said and "running" in said and not said.isdisjoint(STOPS)
        return is_sure and any(map(says_running, column.counts)) and self._may_be_states

    def _is_kind(self, column: TableColumn) -> bool:
        """Whether a column has a known word for a failure, and one for something else."""
        said = {usual_meaning(word, self._of_changes) for word in column.counts}
        # Among work orders, "OK" and "Normal" do not mean running.
        if not (self._may_be_states or any(map(says_running, column.counts))):
            said -= {"running"}
        is_status = said == {"failure"} and role_of(column) == "status"
        return is_status or ("failure" in said and bool(said - {"failure", None}))

    def _known(self, word: str) -> Meaning | None:
        given = self._events.given(word)
        return given or self._implied.get(word) or usual_meaning(word, self._of_changes)

    def read(self, default: Meaning) -> list[Meaning | None]:
        """Each row's meaning, or None for an unknown word. `default` is for a table with none."""
        table = self._table
        given = self._events.given
        rest = self._events.rest
        meanings: list[Meaning | None] = [default] * len(table.rows)
        if "event" in table.columns:
            known: dict[str, Meaning | None] = {
                word: self._known(word) or rest for word in set(self._words)
            }
            meanings = [known[word] for word in self._words]
        told = {w for w in set(self._words) if given(w) or (w and rest and not self._known(w))}
        if "state" in table.columns:
            # A state of "Down" leaves it to the event to say why, if the row has one.
            for row, (state, word) in enumerate(
                zip(table.names("state"), self._words, strict=True)
            ):
                if not (given(word) or (word and self._known(state) == "failure")):
                    meanings[row] = self._known(state)
        if "reason" in table.columns and "running" in meanings:
            # Beside a bare state such as "Down", a reason such as "Changeover" says what it was.
            for row, (reason, word) in enumerate(zip(self.reasons(), self._words, strict=True)):
                if meanings[row] == "failure" and reason and word not in told:
                    meanings[row] = self._known(reason) or "failure"
        # An option that has no word in the event column speaks of another, as of "Cancelled".
        spent = set(map(self._events.option_for, set(self._words)))
        for column in self._others():
            named = {
                w
                for w in column.counts
                if w and given(w) and self._events.option_for(w) not in spent
            }
            for row, word in enumerate(column.words if named else ()):
                # Of two options for one row, that which says that it is no failure counts.
                is_settled = given(word) == "failure" and self._words[row] in told
                if word in named and meanings[row] != "running" and not is_settled:
                    meanings[row] = given(word)
        return meanings

    def _others(self) -> list[TableColumn]:
        """The columns of words and codes that are no event, but may have a bearing on it."""
        reason = [self._table["reason"]] if "reason" in self._table.columns else []
        return reason + self._table.spare("words", "numbers")

    def _untold(self, column: TableColumn) -> list[str]:
        """The words of a column that no option speaks of."""
        return [word for word in column.counts if not self._events.given(word)]

    def reasons(self) -> list[str]:
        """Each row's own word for why it stopped."""
        if "reason" not in self._table.columns:
            return [""] * len(self._words) if self._table.declines("reason") else self._words
        # A reason is only a label, so a cell that became a date must not have the log refused.
        is_joined = self._table.joined.get("reason")
        return self._table.names("reason") if is_joined else self._table["reason"].words

    def ask(
        self,
        meanings: Sequence[Meaning | None],
        inquiry: Inquiry,
        sequence: RowSequence | None,
        is_told: bool,
    ) -> None:
        """Ask all that is not known. `is_told` says that the user has said what every row is."""
        table = self._table
        is_told = is_told or table.declines("event")
        if unknown := Counter(w for w, m in zip(self._words, meanings, strict=True) if m is None):
            first = table.place(meanings.index(None), "event").removeprefix(f"{table.name}: ")
            count = counted(len(unknown), "word")
            sentence = f"From {first} on, it has {count} not known: {with_counts(unknown, 100)}."
            rest = ' As a word, "*" stands for all that have no option of their own.'
            words = [word for word, _ in unknown.most_common(100)]
            inquiry.ask_events(table.name, sentence + rest * (len(unknown) > 8), words)
        elif not is_told and (self._is_contested or set(meanings) <= set(STOPS)):
            self._ask_if_all_are_stops(inquiry, sequence)
        has_event = "event" in table.columns
        if has_event and "reason" in table.columns:
            self._ask_about_reasons(meanings, inquiry)
        # With no event column, most such columns are asked about as the event.
        unread = [c for c in table.spare() if has_event or not self._may_be_event(c)]
        if "running" in meanings or (self._of_changes and unknown):  # a machine's own log
            unread = [column for column in unread if column.mentions(" ".join(VOID))]
        ask_for_cancelled(table, self._events, unread, inquiry)
        for column in self._others():
            void = [word for word in self._untold(column) if fold(word) in VOID]
            if said := _count_among(column, void, meanings, STOPS):
                sentence = f"Column {quote(column.header)} says {with_counts(said)} of some stops."
                inquiry.ask_events(table.name, sentence, said)

    def _ask_about_reasons(self, meanings: Sequence[Meaning | None], inquiry: Inquiry) -> None:
        """Ask for the reasons that a vague event may cover up, as "Planned" does "Lunch"."""
        column = self._table["reason"]
        header = self._table["event"].header
        untold = (word for word in set(self._words) if not self._events.given(word))
        vague = {word for word in untold if is_vague(header if self._implied else word)}
        may_differ = "maintenance" in meanings or any(map(casts_doubt, column.counts))
        if not (vague and may_differ) or self._events.rest:
            return
        rows = Counter(zip(self._words, meanings, column.words, strict=True))
        of_failures = {reason for _, meaning, reason in rows if meaning == "failure"}
        said: Counter[str] = Counter()
        for (word, meaning, reason), count in rows.items():
            if word in vague and meaning in STOPS and reason and reason in column.counts:
                is_odd = casts_doubt(reason) or reason not in of_failures
                if is_odd and usual_meaning(reason) != meaning and not self._events.given(reason):
                    said[reason] += count
        if said:
            sentence = f"Column {quote(column.header)} says {with_counts(said, 100)} of some stops."
            inquiry.ask_events(self._table.name, sentence, said)

    def _ask_if_all_are_stops(self, inquiry: Inquiry, sequence: RowSequence | None) -> None:
        """Ask if the order of the rows, or an unread column, suggests that some are no failures."""
        table = self._table
        fill = "The rows follow on each other and fill the day, as rows of production do."
        if "event" in table.columns:
            counts = Counter(word for word in self._words if not self._events.given(word))
            if not (counts and sequence):
                return
            rows = (np.equal(self._words, word) for word, _ in counts.most_common(2))
            turns = self._of_changes and any(map(sequence.alternates, rows))
            if turns or sequence.fills_the_day:
                fact = "The rows take turns, as stops and restarts do." if turns else fill
                sentence = f"{fact} They say {with_counts(counts, 100)}."
                inquiry.ask_events(table.name, sentence, counts)
            return
        remedy = "Name the column that says what each row is, or give none if all are failures."
        if sequence and sequence.fills_the_day:
            inquiry.ask_columns(table, f"{fill} Only stops can be fitted. {remedy}", "event")
            return
        unread = list(filter(self._may_be_event, self._others()))
        # Some logs have a column for each cause, and fill in one of them in each row.
        causes = [column for column in unread if column.counts[""] > len(table.rows) / 2]
        words = (word for column in causes for word in [column.header, *column.counts])
        are_causes = len(unread) == len(causes) > 2 and not any(map(casts_doubt, words))
        if self._is_contested or (unread and not are_causes):
            inquiry.ask_columns(table, f"There is no column event. {remedy}", "event")

    def _may_be_event(self, column: TableColumn) -> bool:
        role = role_of(column)
        is_machine = fold(column.header) in self._table.layout.fallbacks["workstation"]
        if role in ("aside", "place") or is_machine or not column.counts:
            return False
        if any(map(casts_doubt, self._untold(column))):
            return True
        are_failures = all(map(names_damage, filter(None, self._untold(column))))
        is_reason = role == "reason" and are_failures and not self._flags(column)
        is_chosen = "reason" in self._table.chosen and column is self._others()[0]
        # One word on every row may say that none is a failure, unless it describes the machines.
        is_alike = role and len(column.counts) == 1 < len(column.rows) and not are_failures
        is_alike = is_alike and not column.mentions("machine equipment asset")
        differs = column.holds_kinds and varies(column, self._table)
        return bool(is_alike or differs) and not (is_reason or is_chosen)

    def describe(self, meanings: Sequence[Meaning]) -> str:
        """The words of each meaning. Warns of other columns that say something else."""
        table = self._table
        for column in self._others():
            header = quote(column.header or column.position + 1)
            odd = [w for w in self._untold(column) if usual_meaning(w) == "maintenance"]
            if said := _count_among(column, odd, meanings, ["failure"]):
                warn(
                    f"{table.name}: column {header} says {with_counts(said)} of stops that count "
                    f"as failures. To go by it, give --column event={header}."
                )
            elif role_of(column) == "place" and column.holds_kinds and varies(column, table):
                own = f"+{table['workstation'].header}" if "workstation" in table.columns else ""
                joined = quote(column.header + own, 400)
                warn(
                    f"{table.name}: column {header} has {with_counts(column.counts)} for one name. "
                    f"If those are different ones, give --column workstation={joined}."
                )
        if "event" not in table.columns:
            kinds = sorted(
                {"failures" if meaning == "failure" else meaning for meaning in meanings}
            )
            return f"It has no event column, so its rows count as {' or '.join(kinds)}."
        by_meaning: dict[Meaning, Counter[str]] = {}
        rows = zip(meanings, table.names("state"), self._words, strict=True)
        for (meaning, state, word), count in Counter(rows).items():
            by_meaning.setdefault(meaning, Counter())[f"{state} {word}".strip()] = count
        said = (f"{meaning}: {with_counts(counts)}" for meaning, counts in by_meaning.items())
        return f"By column {quote(table['event'].header)}, {'; '.join(said)}."


def _count_among(
    column: TableColumn, words: list[str], meanings: Sequence[Meaning | None], wanted: Sequence[str]
) -> Counter[str]:
    """How often a column has these words in rows of the `wanted` meanings."""
    rows = zip(column.words, meanings, strict=True) if words else ()
    return Counter(word for word, meaning in rows if meaning in wanted and word in words)
