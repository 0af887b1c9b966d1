"""Checksums of all that tuning sees of a plant, by which a policy file notices a change.

The plant's fields are walked, not listed, so that a new one counts by itself. Checksums keep the
file small for any order book.
"""

import dataclasses
import hashlib

import numpy as np

from .plant import Plant

# Tuning sees no names and no dates. The file lists the stages and their workstations anyway.
_UNSEEN = {"names", "stage", "order_names", "start"}
_IN_FULL = {"rate", "mtbf", "max_life", "mttr", "horizon", "review"}  # under [tuned_for]
# Parts whose fields are named one by one. Each of the others has one checksum.
_BY_FIELD = {"costs", "demand", "stages", "workstations"}
# The plant file's words for the fields that it calls otherwise.
_WORDS = {
    "backlog": "backlog cost",
    "shortfall": "shortfall cost",
    "repair": "repair cost",
    "maintenance": "maintenance cost",
    "starts": "steps of demand",
    "rates": "demand",
    "due": "due times",
    "quantity": "order quantities",
    "stock": "opening stock",
    "good_share": "yield",
    "ages_by_usage": "aging",
    "random_pm": "pm_timing",
    "needs_crew": "crew",
    "on_off": "run",
    "handovers": "shifts",
    "failure_kinds": "kinds of failure",
    "planned_stops": "planned stops",
    "extra_shifts": "extra shifts",
}


def checksum_fields(plant: Plant) -> dict[str, str]:
    """A checksum for each field that the plant uses, under the name to show in a warning."""
    fields: dict[str, object] = {}
    for name, value in _list_fields(plant).items():
        fields |= _list_fields(value) if name in _BY_FIELD else {name: value}
    return {
        _WORDS.get(name, name): hashlib.sha256(_encode(value)).hexdigest()[:12]
        for name, value in fields.items()
        if name not in _IN_FULL
    }


def _list_fields(part: object) -> dict[str, object]:
    assert dataclasses.is_dataclass(part)
    names = (field.name for field in dataclasses.fields(part))
    values = {name: getattr(part, name) for name in names if name not in _UNSEEN}
    return {name: value for name, value in values.items() if value is not None}


def _encode(value: object) -> bytes:
    """The numbers in float32, so that a plant has the same bytes in either precision."""
    if dataclasses.is_dataclass(value):
        return b"".join(map(_encode, _list_fields(value).values()))
    return np.asarray(value).astype("<f4").tobytes()
