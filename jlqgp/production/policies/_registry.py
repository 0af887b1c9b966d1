"""Finding the policies that this folder defines."""

import importlib
import pkgutil
from collections.abc import Iterable

from ._base import Policy


def find_policies(package: str, folders: Iterable[str]) -> dict[str, type[Policy]]:
    """Every named subclass of `Policy` in the package's modules, by name, in order of rank."""
    kinds = {
        value
        for module in pkgutil.iter_modules(folders, f"{package}.")
        for value in vars(importlib.import_module(module.name)).values()
        if isinstance(value, type) and issubclass(value, Policy) and "name" in vars(value)
    }
    by_name = {kind.name: kind for kind in sorted(kinds, key=lambda k: (k._rank, k.name))}
    assert len(by_name) == len(kinds), "Two policies have the same name."
    return by_name
