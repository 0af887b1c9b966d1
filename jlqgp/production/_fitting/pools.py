"""Group the workstations that are to be fitted as one."""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

from jlqgp.production._common.words import fold, quote, suggestion
from jlqgp.production._errors import InputError


def form_pools(groups: Iterable[str | Sequence[str]], names: list[str]) -> list[list[str]]:
    """Partition the names into pools. A workstation that no group matches is a pool by itself."""
    known = {fold(name): name for name in names}
    pools: list[list[str]] = []
    pooled: set[str] = set()
    for group in groups:
        if isinstance(group, str):
            group = [group] if fold(group) in known else group.split(",")
        members = set()
        for pattern in map(fold, group):
            matches = [name for key, name in known.items() if fnmatchcase(key, pattern)]
            # An exact name wins over a pattern, since a name may contain * or [.
            if not (matches := [known[pattern]] if pattern in known else matches):
                remedy = suggestion(pattern, names)
                raise InputError(f"--pool: the log has no workstation {quote(pattern)}. {remedy}")
            members.update(matches)
        if twice := sorted(members & pooled):
            raise InputError(f"--pool: {quote(twice[0])} is in two pools. Keep it in one.")
        pooled |= members
        pools += [[name for name in names if name in members]] if members else []
    return pools + [[name] for name in names if name not in pooled]
