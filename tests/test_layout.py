"""The rules of docs/architecture.md that the import contracts cannot state."""

import ast
import collections
import re

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "jlqgp"
SOURCES = {
    path.relative_to(PACKAGE).as_posix(): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")
}
UNSTABLE = re.compile(
    r"jax\.(_src|core|extend|interpreters|experimental|lib)\b|equinox\.(internal|_)"
)


def names_used(source):
    """Every dotted name that the code imports or reads."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (module + alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield re.sub(r"^eqx\.", "equinox.", ast.unparse(node))
        elif isinstance(node, ast.keyword) and node.arg == "compiler_options":
            yield "jax.lib, by compiler_options"


def test_unstable_interfaces_are_in_the_backend_alone():
    found = {(file, name) for file, text in SOURCES.items() for name in names_used(text)}
    found = {(file, name) for file, name in found if UNSTABLE.match(name)}
    outside = {(file, name) for file, name in found if not file.startswith("_backend/")}
    # `Tracer` is JAX's documented way to tell a traced value, and every folder needs to.
    assert outside == {("_common/tracing.py", "jax.core.Tracer")}
    assert len(found) > len(outside)


def test_no_test_reaches_into_jaxs_private_modules():
    tests = [path.read_text("utf-8") for path in (ROOT / "tests").rglob("*.py")]
    assert len(tests) > 50
    assert not [name for text in tests for name in names_used(text) if name.startswith("jax._")]


@pytest.mark.parametrize("folder", [".", "production", "production/files"])
def test_few_modules_lie_loose(folder):
    assert 0 < len(list((PACKAGE / folder).glob("*.py*"))) <= 8


def test_each_folder_says_what_it_is_for_and_has_its_tests():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    for folder in {path.parent for path in PACKAGE.rglob("*.py")} - {PACKAGE}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text("utf-8"))), folder
        assert f"{folder.name}/`" in page, folder
        parts = [part.lstrip("_") for part in folder.relative_to(PACKAGE).parts]
        assert any(ROOT.joinpath("tests", *parts).rglob("test_*.py")), folder


def test_a_class_name_has_one_meaning():
    names = collections.Counter(
        node.name
        for text in SOURCES.values()
        for node in ast.parse(text).body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert {name for name, count in names.items() if count > 1} == {"Paths"}  # both are public
