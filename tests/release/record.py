"""Pin a release: write its stored files, its interface, and the answers that it gives.

With the release to pin on the path, and its commit as the name of the folder:

    PYTHONPATH=CHECKOUT python tests/release/record.py tests/release/COMMIT

The tests ask today's code the same questions, by the functions here. So this file may use only
public names, and a question that is pinned must not change.
"""

import contextlib
import dataclasses
import enum
import importlib
import inspect
import io
import json
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np

import jlqgp
from jlqgp import production
from jlqgp.cli import main

PACKAGES = ["jlqgp", "jlqgp.cli", "jlqgp.production"]
PACKAGES += ["jlqgp.production.files", "jlqgp.production.policies"]
COMMANDS = ["init", "check", "fit", "plan", "tune", "simulate", "replay", "compare"]
POLICIES = ["target", "hedging", "paper", "catch-up", "demand", "flat-out"]
PLANTS = ["paper", "five-stage", "fitted", "every-field"]
FEW = "--paths 3000"

# Commands that draw no random numbers, so that every value of their JSON is pinned.
EXACT = {
    **{f"check {name}": f"check {name}.toml" for name in PLANTS},
    "fit": "fit five-stage-log.csv --calendar five-stage.toml --pool Booth*",
    **{
        f"replay {name}": f"replay paper.toml paper-events.csv --policy policy-{name}.toml"
        for name in POLICIES
    },
    "replay from a status": "replay paper.toml paper-events.csv --status paper-status.toml",
}
# Commands on random paths. A later release may draw others, so their means are pinned within
# their standard errors, and the rest by its keys.
RANDOM = {
    "simulate": f"simulate paper.toml --policy policy-target.toml {FEW}",
    "simulate every field": f"simulate every-field.toml --policy catch-up {FEW}",
    "plan": f"plan paper.toml --policy policy-target.toml --service 0.5 {FEW}",
    "tune": f"tune paper.toml --policy policy-hedging.toml {FEW}",
    "compare": f"compare paper.toml paper.toml --policy policy-hedging.toml {FEW}",
}


def printed(command):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main(command.split()) == 0, command
    return out.getvalue()


def answer(command):
    """The JSON of a command, run in the present folder."""
    return json.loads(printed(command + " --json"))


def _default(value):
    if value is inspect.Parameter.empty:
        return "required"
    plain = value is None or type(value) in (bool, int, float, str, tuple)
    return repr(value) if plain else "an object"


def _parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, _default(p.default)] for p in found]


def _members(kind):
    """Each public field, property and method of a class, with a method's parameters."""
    if issubclass(kind, enum.Enum):
        return {member.name: member.value for member in kind}
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    members = dict.fromkeys(field.name for field in fields)
    for base in (base for base in kind.__mro__ if base.__module__.startswith("jlqgp")):
        for name in vars(base):
            member = getattr(kind, name, None)
            members.setdefault(name, _parameters(member) if inspect.isroutine(member) else None)
    public = {name for name in members if not name.startswith("_")} | ({"__call__"} & {*members})
    return {name: members[name] for name in sorted(public)}


def interface():
    """The public names, with the parameters of each and the members of each class."""
    found = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            thing, entry = getattr(package, name), {}
            if inspect.isclass(thing):
                entry["members"] = _members(thing)
                if not issubclass(thing, enum.Enum | Exception):
                    entry["parameters"] = _parameters(thing.__init__)
            elif callable(thing):
                entry["parameters"] = _parameters(thing)
            found[f"{package.__name__}.{name}"] = entry
    return found


def flags():
    return {c: sorted(set(re.findall(r"│ (--[\w-]+)", printed(f"{c} --help")))) for c in COMMANDS}


def _fields(value):
    """An object's fields as JSON, at any depth. NaN and inf become text, which compares equal."""
    if dataclasses.is_dataclass(value):
        return {f.name: _fields(getattr(value, f.name)) for f in dataclasses.fields(value)}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_fields(item) for item in value]
    exact = value is None or isinstance(value, int | str)
    return value if exact or (isinstance(value, float) and np.isfinite(value)) else str(value)


def opened():
    """Every field of every stored file in the present folder, as Python reads it."""
    plants = {name: production.read_plant(f"{name}.toml") for name in PLANTS}
    found = {f"{name}.toml": plant for name, plant in plants.items()}
    for name in ("paper", "five-stage"):
        found[f"{name}-status.toml"] = production.read_status(f"{name}-status.toml", plants[name])
    for file in (f"policy-{name}.toml" for name in POLICIES):
        found[file] = production.read_policy(file, plants["paper"])
    found["paper-events.csv"] = production.read_events("paper-events.csv", plants["paper"])
    return {file: _fields(value) for file, value in found.items()}


def _write_samples():
    production.init("paper"), production.init("five-stage")
    for file in Path(__file__).parent.glob("every-field.*"):
        shutil.copy(file, ".")
    printed(EXACT["fit"] + " --out fitted.csv")
    text = Path("five-stage.toml").read_text()
    Path("fitted.toml").write_text(text.replace("# workstations =", "workstations ="))
    # At hour 24 the buffer timer runs, and rates are held.
    printed("replay paper.toml paper-events.csv --until 24 --out paper-status.toml")
    plant = production.read_plant("paper.toml")
    for name in POLICIES:
        policy = production.policies.BY_NAME[name]
        if name in ("target", "hedging"):
            policy = production.tune(plant, name, paths=3000).policy
        elif name == "paper":
            policy = policy.for_plant(plant)
        else:
            policy = policy(pm_interval=[80, np.inf, 70.5, 95, 85] if name == "demand" else None)
        production.write_policy(f"policy-{name}.toml", plant, policy)


def record(folder):
    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        answers = {"init": answer("init")}
    with contextlib.chdir(folder):
        _write_samples()
        answers |= {name: answer(command) for name, command in (EXACT | RANDOM).items()}
        pinned = {"interface": interface(), "flags": flags(), "opened": opened()}
        for name, entries in (pinned | {"answers": answers}).items():
            lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
            Path(f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", UserWarning)
    print(f"Pinning {Path(jlqgp.__file__).parent}")
    record(Path(sys.argv[1]).resolve())
