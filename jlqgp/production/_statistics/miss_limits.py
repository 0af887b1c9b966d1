"""The chances of a miss that a service level allows."""

from typing import NamedTuple

from .estimates import Probability, Tally


class MissLimits(NamedTuple):
    """The highest chances of a miss that a policy may have.

    Attributes:
        together: that of any miss that the service level counts.
        alone: that of a miss at the horizon, and then that of each order. They bind only where the
            level is out of reach, since a high limit for all together protects none of them.
    """

    together: float
    alone: tuple[float, ...]

    @property
    def tightest(self) -> float:
        return min(self.together, *self.alone)

    def measure_excess(self, trial: Tally, run: int) -> float:
        """By what share a run exceeds the limit that it keeps worst; at most 0 if it keeps all.

        The chance of any miss is taken at the upper end of its interval.
        """
        shares = [chance.mean / limit for chance, limit in self._pair(trial, run)]
        return max([trial.probability("counted_miss", run).high / self.together, *shares]) - 1

    def admit(self, trial: Tally, run: int) -> bool:
        """Whether a run may be keeping every limit, for all that the intervals tell."""
        pairs = [(trial.probability("counted_miss", run), self.together), *self._pair(trial, run)]
        return all(chance.low <= limit for chance, limit in pairs)

    def _pair(self, trial: Tally, run: int) -> list[tuple[Probability, float]]:
        pairs = zip(list_misses(trial, run), self.alone, strict=False)  # further orders are padding
        return [(chance, limit) for chance, limit in pairs if limit < 1]


def list_misses(trial: Tally, run: int) -> list[Probability]:
    """The chance of a miss at the horizon, and then that of each order."""
    return [trial.probability("miss", run), *trial.list_lateness(run)]
