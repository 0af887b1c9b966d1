import re
from pathlib import Path

import pytest

from jlqgp import production
from jlqgp.production import InputError

EXAMPLES = Path(production.__file__).with_name("examples")


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a new file, and give its path."""

    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def refusal(function, *args, **options):
    """The one-line message with which a call is refused.

    The temporary folder is cut from its paths. It is named after the test and its parameters, and
    so may hold the very words that the test looks for.
    """
    with pytest.raises(InputError) as error:
        function(*args, **options)
    assert "\n" not in str(error.value)
    return re.sub(r"\S*[/\\]test_\w+[/\\]?", "", str(error.value))


def plant_text(top="", stage="", station="", end="", **fields):
    """A plant of one stage and one workstation. A field that is None is left out."""
    own = {"horizon": 168, "demand": 10} | {
        k: fields.pop(k) for k in ("horizon", "demand") if k in fields
    }
    entry = {"name": '"Saw"', "rate": 20, "mtbf": 50, "mttr": 2} | fields
    lines = [f"{key} = {value}" for key, value in own.items() if value is not None]
    lines += [top, "[[stage]]", 'name = "Cutting"', stage, "[[stage.workstation]]"]
    lines += [f"{key} = {value}" for key, value in entry.items() if value is not None]
    return "\n".join([*lines, station, end])
