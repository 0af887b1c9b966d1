"""The plant that a stored policy was tuned for, and how another differs from it."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from jlqgp.production._common.words import listing, quote
from jlqgp.production._documents import Document

from .checksums import checksum_fields
from .known import demand_in_all
from .plant import Plant


def list_members(plant: Plant) -> list[list[str]]:
    """The names of the workstations in each stage."""
    stations = plant.workstations
    return [
        [name for name, own in zip(stations.names, stations.stage, strict=True) if own == stage]
        for stage in range(len(plant.stages.names))
    ]


def list_parameters(plant: Plant) -> Document:
    """The main parameters of a plant, which are stored as numbers and not as checksums."""
    stations = plant.workstations
    parameters = {key: getattr(stations, key) for key in ("rate", "mtbf", "max_life", "mttr")}
    parameters |= {"horizon": plant.horizon, "review": plant.review}
    return {key: x.tolist() for key, x in parameters.items()} | {"demand": demand_in_all(plant)}


def compare_names(stages: list[str], members: list[list[str]], plant: Plant) -> str:
    """The first difference between these names and the plant's, or "" if there is none."""
    if stages != list(plant.stages.names):
        return f"it has the stages {_show(stages)}, and the plant {_show([*plant.stages.names])}"
    if len(members) != len(stages):
        return "its workstations are not one list a stage"
    for stage, old, new in zip(stages, members, list_members(plant), strict=True):
        if old != new:
            own = f"its {quote(stage)} has the workstations {_show(old)}"
            return f"{own}, and the plant's {_show(new)}"
    return ""


def list_changes(
    parameters: Mapping[str, ArrayLike], checksums: Mapping[str, str] | None, plant: Plant
) -> list[str]:
    """The fields in which the plant differs from these parameters, and from any checksums."""
    current = list_parameters(plant)
    changed = [key for key in current if not _are_alike(parameters[key], current[key])]
    if checksums is not None:
        now = checksum_fields(plant)
        changed += [key for key in {**now, **checksums} if now.get(key) != checksums.get(key)]
    return list(dict.fromkeys(changed))


def _are_alike(saved: ArrayLike, current: ArrayLike) -> bool:
    """Whether two values agree, with a tolerance that covers a file written in float32."""
    return np.shape(saved) == np.shape(current) and np.allclose(saved, current, rtol=1e-5, atol=0)


def _show(names: list[str]) -> str:
    return listing(map(quote, names))
