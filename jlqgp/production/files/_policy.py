"""Policy files: a tuned policy as TOML, with the line that it was tuned for."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from jlqgp.production._errors import InputError
from jlqgp.production.files.text._source import FilePath, read_toml
from jlqgp.production.files.text._words import listing, quote, suggestion
from jlqgp.production.files.text._write import write_toml

if TYPE_CHECKING:
    from jlqgp.production._model.plant import Plant
    from jlqgp.production.policies import Policy

FORMAT = 1
_AGAIN = "Write it again with `jlqgp tune --out` or `jlqgp plan --out`."


def write_policy(path: FilePath, plant: "Plant", policy: "Policy") -> None:
    """Write a policy file, whole or not at all."""
    policy._check(plant)
    tables = {"line": _names(plant), "tuned_for": _figures(plant), "weights": policy.weights()}
    if policy.pm_interval is not None:
        tables["maintenance"] = {"pm_interval": policy.pm_interval.tolist()}
    comment = "A jlqgp policy. Lists follow the order of [line], and [end] shows that it is whole."
    write_toml(path, comment, {"format": FORMAT, "policy": policy.name, **tables, "end": {}})


def read_policy(path: FilePath, plant: "Plant") -> "Policy":
    """Read a policy file. It must be for a line with this plant's stages and workstations."""
    from jlqgp.production.policies import BY_NAME

    document = _document(path)
    name = document.get("policy")
    if not isinstance(name, str) or name not in BY_NAME:
        raise InputError(f"{path}: policy is {quote(name)}. {suggestion(str(name), BY_NAME)}")
    if difference := _difference(_table(path, document, "line", _names(plant)), _names(plant)):
        raise InputError(
            f"{path}: this policy is for another line: {difference}. Tune one for this plant with "
            "`jlqgp tune`."
        )
    kind = BY_NAME[name]
    fields = _table(path, document, "weights", kind._weight_names())
    if "maintenance" in document:
        fields |= _table(path, document, "maintenance", ["pm_interval"])
    try:
        policy = kind(**{key: _numbers(key, value) for key, value in fields.items()})
        policy._check(plant)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    now = _figures(plant)
    then = _table(path, document, "tuned_for", now)
    if changed := [key for key in now if not _alike(then[key], now[key])]:
        warnings.warn(
            f"{path}: the plant's {listing(changed)} differed when this policy was tuned. "
            "It runs, but a new one may cost less.",
            stacklevel=2,
        )
    return policy


def _document(path: FilePath) -> dict[str, Any]:
    document = read_toml(path, f"It may be cut short or damaged. {_AGAIN}")
    version = document.get("format")
    if "policy" not in document and len(document) > 1:
        raise InputError(f"{path}: this is not a policy file. Give one that `jlqgp tune` wrote.")
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"{path}: the file has format {version}, and this jlqgp reads up to {FORMAT}. "
            "Upgrade jlqgp."
        )
    if "end" not in document:
        raise InputError(f"{path}: the file is cut short: it has no [end]. {_AGAIN}")
    if version != FORMAT:
        raise InputError(f"{path}: format is {quote(version)}. Write format = {FORMAT}.")
    known = ("format", "policy", "line", "tuned_for", "weights", "maintenance", "end")
    for key in [key for key in document if key not in known] + list(document["end"] or ()):
        raise InputError(f"{path}: {quote(key)} does not belong there. {suggestion(key, known)}")
    return document


def _table(path: FilePath, document: dict[str, Any], name: str, keys: Any) -> dict[str, Any]:
    table = document.get(name)
    if not isinstance(table, dict):
        raise InputError(f"{path}: [{name}] is missing. {_AGAIN}")
    for key in table.keys() - set(keys):
        raise InputError(f"{path}: [{name}] has no field {quote(key)}. {suggestion(key, keys)}")
    for key in keys:
        if key not in table:
            raise InputError(f"{path}: [{name}] lacks {key}. {_AGAIN}")
    return table


def _numbers(key: str, value: Any) -> Any:
    cells = np.array(value, dtype=object)
    if not all(type(cell) in (int, float) for cell in cells.flat):
        raise InputError(f"{key} is not a list of numbers, or of equally long such lists. {_AGAIN}")
    return cells.astype(float)


def _names(plant: "Plant") -> dict[str, Any]:
    stations, stages = plant.workstations, plant.stages.names
    members = [
        [name for name, own in zip(stations.names, stations.stage, strict=True) if own == stage]
        for stage in range(len(stages))
    ]
    return {"stages": list(stages), "workstations": members}


def _figures(plant: "Plant") -> dict[str, Any]:
    from jlqgp.production._model.timeline import total_demand

    stations = plant.workstations
    figures = {key: getattr(stations, key) for key in ("rate", "mtbf", "max_life", "mttr")}
    figures |= {"horizon": plant.horizon, "review": plant.review, "demand": total_demand(plant)}
    return {key: value.tolist() for key, value in figures.items()}


def _alike(then: Any, now: Any) -> bool:
    try:
        return np.shape(then) == np.shape(now) and np.allclose(then, now, rtol=1e-5, atol=0)
    except (TypeError, ValueError):
        return False


def _difference(then: dict[str, Any], now: dict[str, Any]) -> str:
    def shown(names: Any) -> str:
        return listing(map(quote, names if isinstance(names, list) else [names]))

    if then["stages"] != now["stages"]:
        return f"it has the stages {shown(then['stages'])}, and the plant {shown(now['stages'])}"
    members = then["workstations"]
    if not isinstance(members, list) or len(members) != len(now["stages"]):
        return "its workstations are not one list a stage"
    for stage, old, new in zip(now["stages"], members, now["workstations"], strict=True):
        if old != new:
            own = f"its {quote(stage)} has the workstations {shown(old)}"
            return f"{own}, and the plant's {shown(new)}"
    return ""
