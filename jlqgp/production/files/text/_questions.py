"""The error that asks everything in doubt about a table at once, with the options to settle it."""

import re
from collections.abc import Sequence

from jlqgp.production._errors import InputError

Option = tuple[str, str]  # a flag and its value


class OpenQuestions(InputError):
    """A table cannot be read until the user has confirmed or corrected some options.

    Attributes:
        doubts: the sentences that say what is unclear.
        options: the likeliest answers.
    """

    def __init__(self, doubts: str, options: Sequence[Option]) -> None:
        super().__init__(doubts, options)
        self.doubts, self.options = doubts, list(options)

    def __str__(self) -> str:
        return f"{self.doubts} Check these options, and add them: {_typed(self.options)}"

    def with_command(self, tokens: Sequence[str]) -> InputError:
        """The same error, ending in the whole command. `tokens` are those that the user typed."""
        chosen = {value.partition("=")[0] for flag, value in self.options if flag == "--column"}
        kept: list[str] = []
        for token in tokens:
            # A column may be chosen only once, so a new choice replaces the one that failed.
            if kept[-1:] == ["--column"] and token.partition("=")[0] in chosen:
                kept.pop()
            elif not any(token.startswith(f"--column={column}=") for column in chosen):
                kept.append(token)
        command = " ".join(["jlqgp", *map(_for_shell, kept), _typed(self.options)])
        return InputError(f"{self.doubts} Check this command, and run it: {command}")


def _typed(options: Sequence[Option]) -> str:
    words = []
    for flag, value in options:
        if flag == "--column":
            column, _, header = value.partition("=")
            words.append(f"{flag} {column}={_quoted(header)}")
        else:  # a value that begins with a hyphen would be taken for a flag
            words.append(f"{flag}{'=' if value.startswith('-') else ' '}{_quoted(value)}")
    return " ".join(words)


def _for_shell(token: str) -> str:
    return token if re.fullmatch(r"[\w@%+=:,./-]+", token) else _quoted(token)


def _quoted(text: str) -> str:
    """Text in double quotes, which every shell takes, unless a POSIX shell would expand it."""
    if re.search(r'["$`!]|\\(\\|$)', text):
        return "'" + text.replace("'", "'\\''") + "'"
    return f'"{text}"'
