"""Follow a page of the manual as a reader would, but in this process, which has compiled code."""

import contextlib
import io
import re
import runpy
import shlex
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from jlqgp.cli import main

ROOT = Path(__file__).parents[2]
_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


class Block(NamedTuple):
    language: str
    text: str
    line: int  # how many lines of the page come before it


def blocks(page, language=None):
    text = (ROOT / page).read_text("utf-8")
    found = (Block(b[1], b[2], text.count("\n", 0, b.start(2))) for b in _BLOCK.finditer(text))
    return [block for block in found if language in (None, block.language)]


def run_python(page):
    """Run the page's Python examples from top to bottom."""
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        # Blank lines in front make a traceback point at the line of the page.
        exec(compile("\n" * block.line + block.text, str(ROOT / page), "exec"), namespace)


def commands(page):
    """The words of each line of the page's shell examples."""
    lines = (line for block in blocks(page, "sh") for line in block.text.splitlines())
    return [shlex.split(line, comments=True) for line in lines]


def execute(words, *more):
    """Run `jlqgp ...` or `python SCRIPT ...` in the present folder, and give what it prints."""
    program, *arguments = *words, *more
    with contextlib.redirect_stdout(io.StringIO()) as out:
        if Path(program).name == "jlqgp":
            assert main(arguments) == 0
        else:
            assert program == "python"
            with mock.patch.object(sys, "argv", arguments):
                runpy.run_path(str(ROOT / arguments[0]), run_name="__main__")
    return out.getvalue()
