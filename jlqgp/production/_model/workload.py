"""The work in simulating a plant, which sets the sizes of samples and foretells a command's time.

It needs no JAX, because `check` warns of a long wait too.
"""

import math
from typing import NamedTuple

NOISE_TICKS = 4  # how many times in a review noise is added; nothing else has a time step
_LONG_WAIT = 300  # the seconds beyond which a command says so before it starts

# Budgets, in the units of `path_work`. They bind only on large plants and long horizons.
EVALUATION_WORK = 2e10
_TUNING_WORK = 6e9
# Measured on one core of an AMD EPYC: the seconds of a unit of work, the paths' worth of overhead
# in a step of the loop, and the time of a gradient over that of its paths.
UNIT_SECONDS, _OVERHEAD_PATHS, _GRADIENT = 3e-9, 128, 5


class Workload(NamedTuple):
    """The size of a plant, and the events on one of its paths."""

    stages: int
    clocks: int  # one for each workstation, and one for each further kind of failure
    stops: float  # failures and PMs
    known: float  # orders, steps of demand, openings, closings and the ends of planned stops
    reviews: float
    shifts: float
    noisy: bool

    def steps(self, plans: str = "each review") -> float:
        """The steps of the event loop, under a policy that `plans` so; see `Policy._plans`."""
        ticks = NOISE_TICKS if self.noisy else plans == "each review"
        # In a shift, each stage starts and stops, and a buffer may run empty or full.
        by_shift = self.shifts * (1 + 3 * self.stages) * (plans == "each shift")
        # A stop takes about three steps: its start, its end, and a buffer or timer running out.
        return 3 * self.stops + self.known + ticks * self.reviews + by_shift

    def path_work(self, plans: str = "each review") -> float:
        """The work of one path, in units of about 3 ns on one core."""
        return (self.clocks + 4 * self.stages + 10) * (self.steps(plans) + 10)

    @property
    def block(self) -> int:
        """How many paths to run between two reports of progress: a fraction of a second's work."""
        return power_of_two(5e7 / self.path_work(), 128, 16384)

    def tuning_size(self, plans: str = "each review") -> tuple[int, int]:
        """The paths in one step of tuning, and the number of steps."""
        # A gradient's noise falls with the stops that it sees of each workstation. Aim for 2000 in
        # a step, before rounding down, as far as the budget allows for 300 steps. Half of that will
        # do with few weights, unless the cost hinges on the rare stop just before a known date.
        is_simple = self.stages <= 2 and self.known <= 1
        each, stops = self.stops / self.clocks, 1000 if is_simple else 2000
        wanted = min(max(stops / each, 32), 4096) if each > 0 else 32
        work = self.path_work(plans)
        paths = power_of_two(_TUNING_WORK / (300 * work), 32, wanted)
        # Fewer than about 256 paths side by side take little less time.
        return paths, int(min(max(_TUNING_WORK / (max(paths, 256) * work), 100), 300))

    def tuning_seconds(self, steps: int | None = None) -> float:
        """Roughly how long one core takes to tune a policy, by default in its usual steps."""
        paths, usual = self.tuning_size()
        descent = _GRADIENT * (usual if steps is None else steps) * (paths + _OVERHEAD_PATHS)
        # Four short runs check the result.
        checks = 0 if steps == 0 else 4 * self.testing_seconds(1, 2)
        return UNIT_SECONDS * self.path_work() * descent + checks

    def testing_seconds(self, runs: int, paths: int | None = None) -> float:
        """Roughly how long one core takes to test `runs` policies, at most, on so many paths."""
        work = runs * self.path_work()
        blocks = (
            EVALUATION_WORK // (work * self.block) if paths is None else -(-paths // self.block)
        )
        return UNIT_SECONDS * work * max(blocks, 1) * (self.block + _OVERHEAD_PATHS)

    def planning_seconds(self, steps: int | None = None, paths: int | None = None) -> float:
        """Roughly how long `plan` takes on two cores, which tune one policy each."""
        # Five short runs prepare the baselines and the advice, and one prices each repair time.
        short = self.testing_seconds(6 + self.clocks, 2)
        return self.tuning_seconds(steps) + (self.testing_seconds(6, paths) + short) / 2


def long_wait(seconds: float) -> str | None:
    """A wait of more than a few minutes in words, such as "3 hours"; None for a shorter one."""
    if seconds <= _LONG_WAIT:
        return None
    units = ("days", 86400), ("hours", 3600), ("minutes", 60)
    return next(f"{seconds / size:,.0f} {unit}" for unit, size in units if seconds >= 2 * size)


def power_of_two(most: float, low: float, high: float) -> int:
    """The largest power of two up to `most`, after bringing that between `low` and `high`."""
    return 2 ** int(math.log2(min(max(most, low), high)))
