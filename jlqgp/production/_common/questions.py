"""The error that asks all that is in doubt about a log at once, with a blank for each answer."""

import re
from collections.abc import Mapping, Sequence

from jlqgp.production._errors import InputError

UNANSWERED = "___"  # stands for an answer, and is refused wherever it is left


class OpenQuestions(InputError):
    """A table cannot be read until the user has said what some of it means.

    Attributes:
        doubts: the sentences that say what is unclear.
        blanks: each option that needs an answer, as its flag and the name before its "=", if any.
    """

    def __init__(self, doubts: str, blanks: Sequence[tuple[str, str | None]]) -> None:
        super().__init__(doubts, blanks)
        self.doubts = doubts
        self.blanks = list(blanks)

    def __str__(self) -> str:
        return f"{self.doubts} Fill in each {UNANSWERED}, and add: {self._spell_blanks()}"

    def with_command(self, tokens: Sequence[str]) -> InputError:
        """The same error, ending in the whole command. `tokens` are those that the user typed."""
        # A column may be chosen only once, so its blank replaces a header that is not there.
        again = tuple(f"{name}=" for flag, name in self.blanks if flag == "--column")
        kept: list[str] = []
        for token in tokens:
            if kept[-1:] == ["--column"] and token.startswith(again):
                kept.pop()
            elif not token.startswith(tuple(f"--column={start}" for start in again)):
                kept.append(token)
        command = " ".join(["jlqgp", *map(_for_shell, kept), self._spell_blanks()])
        return InputError(f"{self.doubts} Fill in each {UNANSWERED}, and run: {command}")

    def _spell_blanks(self) -> str:
        words = []
        for flag, name in self.blanks:
            value = _add_quotes(f"{name}={UNANSWERED}" if name else UNANSWERED)
            # A value that begins with a hyphen would be taken for a flag.
            words.append(f"{flag}{'=' if name and name[0] == '-' else ' '}{value}")
        return " ".join(words)


def refuse_unanswered(answers: Mapping[str, object] | None, place: str) -> None:
    """Raise if a blank of a question has not been filled in."""
    if left := [name for name, answer in (answers or {}).items() if answer == UNANSWERED]:
        raise InputError(f"{place} {', '.join(left)}: put your answer in place of {UNANSWERED}.")


def _for_shell(token: str) -> str:
    return token if re.fullmatch(r"[\w@%+=:,./-]+", token) else _add_quotes(token)


def _add_quotes(text: str) -> str:
    """Text in double quotes, which every shell takes, unless a POSIX shell would expand it."""
    if re.search(r'["$`!]|\\(\\|$)', text):
        return "'" + text.replace("'", "'\\''") + "'"
    return f'"{text}"'
