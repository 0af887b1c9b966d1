"""What the words of a log mean: by the user's `--event` options, or in the usual English."""

import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Literal, TypeAlias, cast, get_args

from jlqgp.production._errors import InputError
from jlqgp.production.files.tables._stop_table import FAILURE_WORDS, MAINTENANCE_WORDS
from jlqgp.production.files.text._words import fold

# Rows that are running or ignored both count as running time. Only ignored ones get a warning.
Meaning: TypeAlias = Literal["failure", "maintenance", "running", "ignore"]
STOPS = ("failure", "maintenance")
BLANK = "(blank)"  # how messages and options spell an empty cell


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_FILLER = _words("work order machine in under the is state mode event time log")
# These say that it stands, and so mean a failure unless another word says why.
_STANDING = _words("stop stopped stoppage down downtime outage offline")
_FAILURE = frozenset(FAILURE_WORDS) | _words(
    "faulted faulty error alarm trip tripped malfunction forced"
)
_FAILURE_NOUNS = _words("failure breakdown fault malfunction")
_MAINTENANCE = frozenset(MAINTENANCE_WORDS) | _words(
    "maint servicing inspection routine periodic ppm daily weekly monthly quarterly annual"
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
# Words that suggest a meaning, in several languages. They shape a question, and never answer it.
_HINTS: dict[Meaning, frozenset[str]] = {
    "failure": _FAILURE
    | _words(
        "ungeplante ungeplanter ungeplantes stuck "
        "jam jammed leak störung stoerung ausfall defekt ungeplant reparatur panne défaut "
        "défaillance curatif correctif avería averia fallo falla correctivo guasto correttiva "
        "storing avaria falha quebra corretiva awaria porucha arıza haveri авария отказ 故障"
    ),
    "maintenance": (_MAINTENANCE - _words("daily weekly monthly quarterly annual"))
    | _words(
        "geplante geplanter geplantes programado programada planifié programmato gepland "
        "wartung geplant inspektion entretien préventif préventive mantenimiento preventivo "
        "manutenzione preventiva onderhoud manutenção przegląd konserwacja údržba bakım "
        "underhåll обслуживание 保养 保全 点検"
    ),
    "ignore": _IDLE
    | _words(
        "cancelled canceled void "
        "lunch meeting holiday warning info informational rüsten umrüsten pause reinigung nettoyage"
    ),
    "running": _RUNNING
    | _words(
        "läuft laeuft betrieb produktion marche marcha funcionando producción marcia produzione "
        "draait bedrijf operando produzindo praca работа 运行 稼働 運転"
    ),
}
# Beside a part, as in "Belt break" or "Blocked nozzle", these hint at nothing but a failure.
_ONLY_ALONE = _words("break blocked service")
_PLANNED = _words("planned scheduled")
_NEGATIONS = _words("no not non nicht não niet")
_TRUE, _FALSE = _words("1 y yes true x on"), _words("0 n no false off") | {""}


def _tokens(word: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", word)
    return re.findall(r"[^\W_]+", fold(spaced))


@lru_cache(maxsize=4096)
def usual_meaning(word: str, of_changes: bool = False) -> Meaning | None:
    """What a word such as "Corrective maintenance" means in English, or None if that is not sure.

    `of_changes` says that the log's rows are moments, and have no ends.
    """
    tokens = _tokens(word)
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
def likely_meaning(word: str) -> Meaning | None:
    """What a word may well mean, in any of several languages. It is only fit to be offered."""
    tokens = set(_tokens(word))
    # Time that nobody meant to produce in renews nothing, though it is planned too.
    if tokens & _PLANNED and (tokens & (_IDLE | {"production"}) or tokens == {"not", "scheduled"}):
        return "ignore"
    tokens -= _ONLY_ALONE if len(tokens) > 1 else set()
    if tokens & _NEGATIONS and tokens & _HINTS["maintenance"]:
        return "failure"
    hinted: list[Meaning] = [meaning for meaning, hints in _HINTS.items() if tokens & hints]
    # A word for running says nothing as part of a remark, such as "Belt on the floor".
    if hinted == ["running"] and len(tokens) > 2:
        hinted = []
    return usual_meaning(word) or next(iter(hinted), None)


def says_running(word: str) -> bool:
    """Whether a word can hardly mean anything but running, unlike "OK" or "Normal"."""
    return usual_meaning(word) == "running" and bool(set(_tokens(word)) & _PLAINLY_RUNNING)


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
    elif set(_tokens(header)) & {"planned", "pm", "preventive", "preventative"}:
        pairs = {"maintenance": ("failure", "maintenance")}
    pair = pairs.get(usual_meaning(header))
    return {word: pair[yes] for word, yes in said.items()} if pair else {}


class EventWords:
    """The user's `--event` options. An exact word wins over a pattern, and "*" takes the rest."""

    def __init__(self, events: Mapping[str, str] | None) -> None:
        self._given: dict[str, Meaning] = {}
        for word, meaning in (events or {}).items():
            if fold(meaning) not in get_args(Meaning):
                remedy = "give failure, maintenance, running or ignore."
                raise InputError(f"--event {word}={meaning}: {remedy}")
            self._given[fold(word) or BLANK] = cast("Meaning", fold(meaning))
        self._found: dict[str, Meaning | None] = {}  # few words fill many rows
        self.rest: Meaning | None = self._given.pop("*", None)

    def given(self, word: str) -> Meaning | None:
        """The meaning that the user gave to this word or to a pattern for it, other than "*"."""
        if word not in self._found:
            key, patterns = fold(word) or BLANK, self._given if word else {}
            pattern = (
                key
                if key in self._given
                else next((p for p in patterns if fnmatchcase(key, p)), key)
            )
            self._found[word] = self._given.get(pattern)
        return self._found[word]
