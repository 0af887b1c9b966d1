"""Format numbers and names for people, in the report and in the terminal.

Adding 0 to a rounded value turns -0.0 into 0.0.
"""

import math
from collections.abc import Sequence

from jlqgp.production._percent import percent as percent


def amount(value: float) -> str:
    """A number with four significant digits, or as a whole number from 1,000 on."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, 6) + 0:.4g}"


def pieces(count: float) -> str:
    """A count of pieces: whole from 10 on, and with two decimals below that."""
    return f"{round(count):,}" if abs(count) >= 10 else f"{round(count, 2) + 0:g}"


def load(share: float) -> str:
    """A stage's load, which is infinite if it has work to do and no time left."""
    return f"{share:.0%}" if math.isfinite(share) else "over 100%"


def in_a_row(items: Sequence[str]) -> str:
    """Some items as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def policy_meaning(name: str) -> str:
    from jlqgp.production.policies import BY_NAME  # it loads JAX, and `--help` must not

    return BY_NAME[name].meaning


def policy_in_words(name: str) -> str:
    """A policy's name, with what it means."""
    return f"{name} ({policy_meaning(name)})"
