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
    # No --no-json and the like: a flag is off unless it is given.
    default_parameter=Parameter(negative=()),
    # `main` turns Ctrl-C into the exit code itself.
    suppress_keyboard_interrupt=False,
)
