"""The Cyclopts application."""

from importlib.metadata import PackageNotFoundError, version

from cyclopts import App, Parameter


def _version() -> str:
    try:
        return version("jlqgp")
    except PackageNotFoundError:
        return "unknown (not installed)"


app = App(
    name="jlqgp",
    help="Plan a production line whose workstations fail. Start with `jlqgp init`.",
    version=_version,
    default_parameter=Parameter(negative=()),
    suppress_keyboard_interrupt=False,
)
