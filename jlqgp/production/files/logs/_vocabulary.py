"""What the words of a log mean: by the user's `--event` options, or in the usual English."""

import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Literal, TypeAlias, cast, get_args

from jlqgp.production._common.questions import refuse_unanswered
from jlqgp.production._common.words import fold, split_words
from jlqgp.production._errors import InputError
from jlqgp.production.files.tables._contents import BLANK, NO, YES
from jlqgp.production.files.tables._stop_table import FAILURE_WORDS, MAINTENANCE_WORDS

# Rows that are running or ignored both count as running time. Only ignored ones get a warning.
Meaning: TypeAlias = Literal["failure", "maintenance", "running", "ignore"]
STOPS = ("failure", "maintenance")


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_FILLER = _words("work order machine in under the is state mode event time log")
# These say that it stands, and so mean a failure unless another word says why.
_STANDING = _words("stop stopped stoppage down downtime outage offline")
_FAILURE = frozenset(FAILURE_WORDS) | _words(
    "faulted faulty error alarm trip tripped malfunction forced"
)
_FAILURE_NOUNS = _words("failure breakdown fault malfunction")
_PERIODS = _words("daily weekly monthly quarterly annual")
_MAINTENANCE = (
    _PERIODS | {*MAINTENANCE_WORDS} | _words("maint servicing inspection routine periodic ppm")
)
_PLAINLY_RUNNING = _words("running run up uptime producing operating operational")
_RUNNING = _PLAINLY_RUNNING | _words(
    "production productive operation working online on ok normal available auto automatic execute"
)
_IDLE = _words("idle idling standby starved blocked setup changeover cleaning break")
# In a log of changes these end a stop. Elsewhere they say how a work order stands.
_RETURNS = _words("start started restart restarted resumed restored repaired fixed cleared")
_PHRASES: dict[str, Meaning] = {
    "in service": "running",
    "out of service": "failure",
    "out of order": "failure",
    "not running": "failure",
    "break down": "failure",
    "set up": "ignore",
    "change over": "ignore",
    "stand by": "ignore",
}
VOID = _words("cancelled canceled void voided rejected deleted duplicate")
_TRUE = YES | {"on"}
_FALSE = NO | {"off"}
_NO_FAILURE = (
    _MAINTENANCE
    | _IDLE
    | _PLAINLY_RUNNING
    | _words("productive lunch meeting holiday coffee tea meal pause rüsten wartung materialmangel")
)
_SHORTAGE = re.compile(r"\b(no|lack of|out of|waiting for) (material|operator|order|staff|work)")
_DAMAGE = _FAILURE | _words("break blocked jam jammed leak torn worn burnt stuck")
# Beside a part, as in "Belt break" or "Blocked nozzle", these speak of nothing but a failure.
_ONLY_ALONE = _words("break blocked service up run daily")


@lru_cache(maxsize=4096)
def usual_meaning(word: str, of_changes: bool = False) -> Meaning | None:
    """What a word such as "Corrective maintenance" means in English, or None if that is not sure.

    `of_changes` says that the log's rows are moments, and have no ends.
    """
    tokens = split_words(word)
    if phrase := _PHRASES.get(" ".join(tokens)):
        return phrase
    said = {t.removesuffix("s") if t[:-1] in _FAILURE | _STANDING else t for t in tokens} - _FILLER
    if not (why := said - _STANDING):
        return "failure" if said else None
    if why & _FAILURE and why <= _FAILURE | {"maintenance"}:
        return "failure"
    if why <= _MAINTENANCE:
        return "maintenance"
    if why <= _IDLE:
        return "ignore"
    if said <= _RUNNING or (of_changes and said & _RETURNS and said <= _RETURNS | _FAILURE):
        # "Repair started" is no return to work, though "Fault cleared" is.
        return None if said & _FAILURE and said & {"start", "started"} else "running"
    # "Hydraulic failure" is a failure, but "No fault found" and "Fault reset" may not be.
    doubting = _MAINTENANCE | _words("no not non false without")
    return "failure" if tokens[-1] in _FAILURE_NOUNS and not said & doubting else None


@lru_cache(maxsize=4096)
def casts_doubt(text: str) -> bool:
    """Whether text such as "Lunch, line 2" has a word for something other than a failure."""
    words = set(split_words(text))
    is_lacking = _SHORTAGE.search(fold(text))
    return bool(is_lacking or (words - _ONLY_ALONE if len(words) > 1 else words) & _NO_FAILURE)


def names_damage(text: str) -> bool:
    """Whether text such as "Belt torn" has a word for a failure."""
    return not _DAMAGE.isdisjoint(split_words(text))


def is_vague(word: str) -> bool:
    """Whether a word such as "Down" or "Planned" leaves open what the stop was for."""
    said = set(split_words(word)) - _FILLER - _STANDING
    return said <= {"planned", "scheduled", "unplanned", "unscheduled"}


def title_meaning(title: str) -> Meaning | None:
    """What the rows of a file or sheet are, if a known word of its name says so, as in pm-2026."""
    said = {usual_meaning(word) for word in set(split_words(title)) - _PERIODS}
    return "failure" if "failure" in said else "maintenance" if "maintenance" in said else None


def says_running(word: str) -> bool:
    """Whether a word can hardly mean anything but running, unlike "OK" or "Normal"."""
    return usual_meaning(word) == "running" and bool(set(split_words(word)) & _PLAINLY_RUNNING)


def flag_meanings(header: str, words: list[str], of_states: bool) -> dict[str, Meaning]:
    """What yes and no mean under a header such as "Planned" or "Running". Empty if not sure.

    `of_states` says that the log has rows for running time too.
    """
    said = {word: fold(word) in _TRUE for word in words if fold(word) in _TRUE | _FALSE}
    if len(said) < len(words) or len(set(said.values())) < 2:
        return {}
    pairs: dict[Meaning | None, tuple[Meaning, Meaning]] = {}
    if of_states:
        pairs = {"running": ("failure", "running"), "failure": ("running", "failure")}
    elif set(split_words(header)) & {"planned", "pm", "preventive", "preventative"}:
        pairs = {"maintenance": ("failure", "maintenance")}
    pair = pairs.get(usual_meaning(header))
    return {word: pair[yes] for word, yes in said.items()} if pair else {}


class EventWords:
    """The user's `--event` options. An exact word wins over a pattern, and "*" takes the rest."""

    def __init__(self, events: Mapping[str, str] | None) -> None:
        refuse_unanswered(events, "--event")
        self._given: dict[str, Meaning] = {}
        for word, meaning in (events or {}).items():
            if fold(meaning) not in get_args(Meaning):
                remedy = "give failure, maintenance, running or ignore."
                raise InputError(f"--event {word}={meaning}: {remedy}")
            self._given[fold(word) or BLANK] = cast("Meaning", fold(meaning))
        self._options: dict[str, str] = {}  # few words fill many rows
        self.rest: Meaning | None = self._given.pop("*", None)

    def option_for(self, word: str) -> str:
        """The word or pattern under which the user gave this word a meaning, if there is one."""
        if word not in self._options:
            key = fold(word) or BLANK
            patterns = self._given if word and key not in self._given else ()
            self._options[word] = next((p for p in patterns if fnmatchcase(key, p)), key)
        return self._options[word]

    def given(self, word: str) -> Meaning | None:
        """The meaning that the user gave to this word or to a pattern for it, other than "*"."""
        return self._given.get(self.option_for(word))
