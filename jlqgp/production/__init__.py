"""A production line whose workstations fail and need maintenance."""

from ._errors import InputError
from ._plant import LineState, Plant
from ._simulate import Paths, simulate
from .files import read_events, read_plant
from .policies import *
from ._gradient import expected_cost
