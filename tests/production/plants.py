"""Plants for the tests."""

import tempfile
from pathlib import Path

import numpy as np

from jlqgp import production

EXAMPLES = Path(production.__file__).parent / "examples"
FAULTS = Path(__file__).parent / "faults"  # inputs that the first release got wrong


def example(name):
    return production.read_plant(EXAMPLES / f"{name}.toml")


def plant_from(text):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "plant.toml"
        path.write_text("format = 1\n" + text)
        return production.read_plant(path)


def stops_from(rows, plant):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "events.csv"
        path.write_text("time,workstation,event,duration\n" + rows)
        return production.read_events(path, plant)


def stage(name, *workstations, fields=""):
    rows = ", ".join(f'{{ name = "{name}{i}", {w} }}' for i, w in enumerate(workstations, 1))
    return f'\n[[stage]]\nname = "{name}"\n{fields}\nworkstation = [{rows}]\n'


def assert_mean(values, expected, error=0.0):
    """Within four standard errors; `error` is that of the expected value."""
    values = np.asarray(values, float)
    se = np.hypot(values.std(ddof=1) / np.sqrt(values.size), error)
    assert abs(values.mean() - expected) <= 4 * se, (values.mean(), expected, se)
