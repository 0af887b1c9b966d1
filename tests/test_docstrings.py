"""`help()` teaches every public name, and its examples run as a reader would paste them."""

import dataclasses
import doctest
import enum
import functools
import importlib
import inspect
import re

import jax
import matplotlib
import pytest

PACKAGES = ["jlqgp", "jlqgp.production", "jlqgp.production.files", "jlqgp.cli"]


def public():
    """Each public function and class once, under the shortest of its names."""
    found = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            found.setdefault(getattr(package, name), f"{package.__name__}.{name}")
    return {name: thing for thing, name in found.items()}


def members(kind):
    """The public methods and properties that jlqgp gives a class."""
    for base in reversed([base for base in kind.__mro__ if base.__module__.startswith("jlqgp")]):
        for name, member in vars(base).items():
            if name == "__call__" or not name.startswith("_"):
                if isinstance(member, property):
                    yield name, member.fget
                elif inspect.isroutine(getattr(kind, name, None)):
                    yield name, inspect.unwrap(getattr(kind, name))


PUBLIC = public()
CLASSES = {name: thing for name, thing in PUBLIC.items() if inspect.isclass(thing)}
FUNCTIONS = {name: thing for name, thing in PUBLIC.items() if name not in CLASSES}
MEMBERS = {f"{owner}.{name}": m for owner, kind in CLASSES.items() for name, m in members(kind)}
# An inherited method's example is run once.
EXAMPLES = {x.__doc__: name for name, x in (MEMBERS | PUBLIC).items() if ">>>" in (x.__doc__ or "")}
EXAMPLES = {name: inspect.cleandoc(text) for text, name in EXAMPLES.items()}

QUICK = ("jlqgp.steady_state", "jlqgp.production.check")


def section(thing, title):
    """The indented lines under a heading of the docstring, or None if it has no such heading."""
    text = inspect.cleandoc(thing.__doc__ or "")
    found = re.search(rf"(?m)^{title}:\n((?:    .*\n?|\n)+)", text)
    return found and found[1]


def entries(text):
    """The names before the colons of a section. Several may share an entry."""
    lines = re.findall(r"(?m)^    (\*{0,2}\w+(?:, \w+)*):", text or "")
    return {name.lstrip("*") for line in lines for name in line.split(", ")}


def parameters(function):
    return {p for p in inspect.signature(function).parameters if p not in ("self", "cls")}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_has_args_returns_raises_and_an_example(name):
    function = FUNCTIONS[name]
    assert entries(section(function, "Args")) == parameters(function)
    assert section(function, "Returns")
    assert section(function, "Raises")
    assert ">>>" in (section(function, "Example") or "")


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_says_what_it_holds(name):
    kind = CLASSES[name]
    assert vars(kind)["__doc__"]
    described = entries(section(kind, "Args")) | entries(section(kind, "Attributes"))
    if issubclass(kind, enum.Enum):
        assert described == set(kind.__members__)
    elif dataclasses.is_dataclass(kind):
        fields = {field.name for field in dataclasses.fields(kind)}
        assert {field for field in fields if not field.startswith("_")} <= described


@pytest.mark.parametrize("name", MEMBERS)
def test_a_method_says_what_it_takes_and_gives(name):
    method = MEMBERS[name]
    assert method.__doc__
    if parameters(method):
        assert entries(section(method, "Args")) == parameters(method)
        assert section(method, "Returns")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in EXAMPLES]
)
def test_the_example_runs(name, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    request.addfinalizer(functools.partial(jax.config.update, "jax_enable_x64", True))
    jax.config.update("jax_enable_x64", False)  # as a reader has it, unless the example says more
    example = doctest.DocTestParser().get_doctest(EXAMPLES[name], {}, name, None, 0)
    assert any(step.want for step in example.examples), "it shows no result"
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(example, out=report.append).failed, "".join(report)
