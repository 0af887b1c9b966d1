"""Follow a page of the manual as a reader would, but in this process, which has compiled code."""

import contextlib
import io
import re
import runpy
import shlex
import sys
from pathlib import Path
from unittest import mock

from jlqgp.cli import main
from tests.support import ROOT

PAGES = [
    "README.md",
    "CHANGELOG.md",
    *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md")),
]
_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


class Example:
    """A fenced block of a page, or one line of a shell block. It knows whether it was used."""

    def __init__(self, page, line, language, text):
        self.page, self.line, self.language, self._text = page, line, language, text
        self.used = False

    def __repr__(self):
        return f"{self.page}:{self.line + 1}"

    def take(self):
        """The text, for a test that has its own way to try it."""
        self.used = True
        return self._text

    def save(self, path):
        Path(path).write_text(self.take(), "utf-8")

    def words(self):
        return shlex.split(self.take(), comments=True)

    def run(self, *more):
        """Run `jlqgp ...` or `python SCRIPT ...` in the present folder, and give what it prints."""
        program, *arguments = *self.words(), *more
        with contextlib.redirect_stdout(io.StringIO()) as out:
            if Path(program).name == "jlqgp":
                assert main(arguments) == 0
            else:
                assert program == "python"
                with mock.patch.object(sys, "argv", arguments):
                    runpy.run_path(str(ROOT / arguments[0]), run_name="__main__")
        return out.getvalue()


def examples(page):
    text = (ROOT / page).read_text("utf-8")
    for block in _BLOCK.finditer(text):
        first, language = text.count("\n", 0, block.start(2)), block[1]
        parts = block[2].splitlines() if language == "sh" else [block[2]]
        yield from (Example(page, first + i, language, part) for i, part in enumerate(parts))


@contextlib.contextmanager
def following(page, *languages):
    """The page's examples in these languages. It is a failure to leave one unused."""
    found = [example for example in examples(page) if example.language in languages]
    assert {example.language for example in found} == set(languages)
    yield found
    unused = [example for example in found if not example.used]
    assert not unused, f"No test uses the examples at {unused}."


def run_python(page):
    """Run the page's Python examples from top to bottom."""
    namespace = {"__name__": "__main__"}
    with following(page, "python") as blocks:
        for block in blocks:
            # Blank lines in front make a traceback point at the line of the page.
            exec(compile("\n" * block.line + block.take(), str(ROOT / page), "exec"), namespace)
