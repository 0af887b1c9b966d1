"""Pin a release: write its stored files, its interface, and the answers that it gives.

With the release to pin on the path, and its commit as the name of the folder:

    PYTHONPATH=CHECKOUT python tests/release/record.py tests/release/COMMIT

The tests ask today's code the same questions, by the functions here. So this file may use only
public names, and a question that is pinned must not change. A release is asked only the questions
that it has answered.

Only what the release's manual shows and what its files store is written. The rest may change.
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
import jax.numpy as jnp
import numpy as np

import jlqgp
from jlqgp import production
from jlqgp.cli import main

PACKAGES = ["jlqgp", "jlqgp.cli", "jlqgp.production"]
PACKAGES += ["jlqgp.production.files", "jlqgp.production.policies"]
COMMANDS = ["init", "check", "fit", "plan", "tune", "simulate", "replay", "compare", "promise"]
POLICIES = ["target", "hedging", "paper", "catch-up", "demand", "flat-out"]
PLANTS = ["paper", "five-stage", "fitted", "every-field", "shifts"]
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
# `check` guesses at the work of a plan, which follows the simulator and not the plant.
GUESSES = ["expected_events", "expected_seconds"]
# Commands on random paths. A later release may draw others, so their means are pinned within
# their standard errors, and the rest by its keys.
RANDOM = {
    "simulate": f"simulate paper.toml --policy policy-target.toml {FEW}",
    "simulate every field": f"simulate every-field.toml --policy catch-up {FEW}",
    "plan": f"plan paper.toml --policy policy-target.toml --service 0.5 {FEW}",
    "tune": f"tune paper.toml --policy policy-hedging.toml {FEW}",
    "compare": f"compare paper.toml paper.toml --policy policy-hedging.toml {FEW}",
    "simulate shifts": f"simulate shifts.toml --policy shifts-policy.toml {FEW}",
    "promise": f"promise paper.toml 100 --service 0.5 {FEW}",
}
# What `save` writes, and whether it is written and read in float64.
RESULTS = {"solution.npz": True, "at-times.npz": False, "held.npz": False, "policy.npz": False}
TIMES = [0.0, 0.1, 0.3, 0.6, 0.7]
STATES = [[[1.0, -0.5]], [[-2.0, 0.25]]]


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
    names = [name for name in PLANTS if Path(f"{name}.toml").exists()]
    plants = {name: production.read_plant(f"{name}.toml") for name in names}
    found = {f"{name}.toml": plant for name, plant in plants.items()}
    for name in ("paper", "five-stage"):
        found[f"{name}-status.toml"] = production.read_status(f"{name}-status.toml", plants[name])
    for file in (f"policy-{name}.toml" for name in POLICIES):
        found[file] = production.read_policy(file, plants["paper"])
    found["paper-events.csv"] = production.read_events("paper-events.csv", plants["paper"])
    if "shifts" in plants:
        found["shifts-status.toml"] = production.read_status("shifts-status.toml", plants["shifts"])
        found["shifts-policy.toml"] = production.read_policy("shifts-policy.toml", plants["shifts"])
    return {file: _fields(value) for file, value in found.items()}


def read_result(result):
    """What a solution or an optimised policy gives at `TIMES` and `STATES`."""
    if isinstance(result, jlqgp.OptimizedPolicy):
        names = ["cost", "standard_error", "frozen_cost", "settled"]
        found = {name: getattr(result, name) for name in names}
        found["control"] = result(TIMES, STATES)
    else:
        found = {name: getattr(result, name) for name in ("hold", "ts", "ok", "steps")}
        found |= {name: getattr(result, name)(TIMES) for name in ("S", "D", "E", "gain")}
        found |= {name: getattr(result, name)(TIMES, STATES) for name in ("value", "control")}
    return {name: _fields(value) for name, value in found.items()}


def build_cart(drag=0.2):
    """A problem with every kind of coefficient that a file of `save` can hold."""
    jumps = [
        jlqgp.StateJump([[0, 0], [0, -0.3]], rate=0.4),
        jlqgp.ControlJump([0, 0.2], rate=0.3, variance=0.1),
        jlqgp.AdditiveJump([0, 1], rate=0.5, mean=0.2, variance=0.25),
        jlqgp.AffineJump(state=[[0.1, 0], [0, 0]], additive=[0.1, 0], rate=0.2),
    ]
    dynamics = jlqgp.Dynamics(
        A=[[0, 1], [0, -drag]],
        B=jlqgp.interpolated([0.0, 0.7], [[0, 1], [0, 2]]),
        C=jlqgp.time_varying(lambda t: jnp.array([0, jnp.sin(3 * t)])),
        G=[0, 0.3],
        jumps=jumps,
        noises=[jlqgp.AffineNoise(control=[0, 0.1])],
    )
    cost = jlqgp.Cost.tracking(
        x_ref=[0.5, 0],
        u_ref=0.1,
        Q2=[[4, 0], [0, 1]],
        R2=jlqgp.piecewise([0.45], [0.5, 0.2]),
        Sf=[[1, 0], [0, 1]],
        discount=0.1,
    )
    return jlqgp.Problem(dynamics, cost, tf=0.7)


def _compute_result(file):
    if file == "solution.npz":
        return jlqgp.solve(jlqgp.Regimes([build_cart(), build_cart(2.0)], [[-1, 1], [2, -2]]))
    if file == "at-times.npz":
        return jlqgp.solve(build_cart(), ts=TIMES)
    if file == "held.npz":
        return jlqgp.solve(build_cart(), hold=0.1)
    return jlqgp.optimize(build_cart(), [1, -0.5], key=jax.random.key(0), bounds=(-0.5, 1))


def _write_results():
    """Save each result. What it gave before it was saved is what its file must give."""
    found = {}
    for file, is_float64 in RESULTS.items():
        jax.config.update("jax_enable_x64", is_float64)
        result = _compute_result(file)
        jlqgp.save(file, result)
        found[file] = read_result(result)
    jax.config.update("jax_enable_x64", True)
    return found


def _read_manual():
    """The code in the release's pages for users, whether in a block or in a line."""
    root = Path(jlqgp.__file__).parents[1]
    pages = [root / "README.md", *sorted(root.glob("docs/*.md"))]
    pages = [page for page in pages if page.stem not in ("architecture", "optimisations")]
    text = "\n".join(page.read_text("utf-8") for page in pages)
    return "\n".join(re.findall(r"(?s)```.*?```|`[^`]+`", text))


def _split_words(text):
    return set(re.findall(r"\w+", text))


def _select_interface(found, manual):
    """The names, members and keywords that the manual shows."""
    words = _split_words(manual) | {"__call__"}

    def select_parameters(parameters):
        return [p for p in parameters if p[0] in words or p[1] != "KEYWORD_ONLY"]

    selected = {}
    for path, entry in found.items():
        package, _, name = path.rpartition(".")
        if package not in manual or name not in words:
            continue
        selected[path] = {}
        # The constructor of a result is public only if the manual calls it with its arguments.
        is_called = re.search(rf"\b{name}\((?!\.\.\.\))", manual)
        is_jump = name.endswith("Jump")  # the manual spells out only the first of their kind
        if "parameters" in entry and (is_called or is_jump or "members" not in entry):
            selected[path]["parameters"] = select_parameters(entry["parameters"])
        if "members" in entry:
            selected[path]["members"] = {
                member: select_parameters(value) if isinstance(value, list) else value
                for member, value in entry["members"].items()
                if member in words
            }
    return selected


def _select_keys(value, words):
    """The JSON without the keys that have a word outside these, at any depth."""
    if isinstance(value, list):
        return [_select_keys(item, words) for item in value]
    if not isinstance(value, dict):
        return value
    return {k: _select_keys(v, words) for k, v in value.items() if _split_words(k) <= words}


def _write_samples():
    production.init("paper"), production.init("five-stage")
    for pattern in ("every-field.*", "shifts*"):
        for file in Path(__file__).parent.glob(pattern):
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
    printed(f"tune shifts.toml --policy quota --steps 30 --out shifts-policy.toml {FEW}")


def record(folder):
    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        answers = {"init": answer("init")}
    with contextlib.chdir(folder):
        _write_samples()
        answers |= {name: answer(command) for name, command in (EXACT | RANDOM).items()}
        manual = _read_manual()
        # A key may also be the name of a stage, an order or a weight, which a file holds.
        files = [*Path().glob("*.toml"), *Path().glob("*.csv")]
        stored = " ".join(file.name + " " + file.read_text("utf-8") for file in files)
        words = _split_words(manual + stored)
        # The manual does not show how a plant or a list of events is laid out in Python. What their
        # files store is pinned by the answers of `check` and `replay`.
        read = {file: value for file, value in opened().items() if re.search("status|policy", file)}
        pinned = {
            "interface": _select_interface(interface(), manual),
            "flags": {c: [flag for flag in each if flag in manual] for c, each in flags().items()},
            "opened": {file: _select_keys(value, words) for file, value in read.items()},
            "answers": {name: _select_keys(value, words) for name, value in answers.items()},
            "results": _write_results(),
        }
        for name, entries in pinned.items():
            lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
            Path(f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", UserWarning)
    print(f"Pinning {Path(jlqgp.__file__).parent}")
    record(Path(sys.argv[1]).resolve())
