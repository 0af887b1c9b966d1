"""How a chance is written, in results and in reports alike."""


def percent(share: float) -> str:
    """A share or a chance. Rounding never makes it look impossible or certain."""
    if 0 < share < 0.0005:
        return "<0.1%"
    return ">99.9%" if 0.9995 <= share < 1 else f"{share:.1%}"
