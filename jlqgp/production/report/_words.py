"""Numbers as people read them, on the page and in the terminal."""


def amount(value: float) -> str:
    """Four significant digits, or whole numbers where that says more."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, 6) + 0:.4g}"


def pieces(count: float) -> str:
    return f"{round(count):,}" if abs(count) >= 10 else f"{round(count, 2) + 0:g}"


def percent(share: float) -> str:
    """A share or a chance. Rounding never makes it look impossible or certain."""
    if 0 < share < 0.0005:
        return "<0.1%"
    return ">99.9%" if 0.9995 <= share < 1 else f"{share:.1%}"
