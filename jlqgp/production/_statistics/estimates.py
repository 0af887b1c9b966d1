"""Means over paths, with their errors."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float

_Z95 = 1.959963984540054
COLUMNS = ("cost", "tracking", "shortfall", "output", "failures", "miss", "any_miss", "wear")
_KEPT_OUTPUTS = 2**20


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A mean and its standard error."""

    mean: float
    se: float

    def __str__(self) -> str:
        if not self.se > 1e-9 * abs(self.mean):
            return f"{self.mean + 0:,.6g}" if abs(self.mean) < 1e6 else f"{self.mean:,.0f}"
        places = min(max(1 - math.floor(math.log10(self.se)), 0), 9)
        return f"{self.mean:,.{places}f} ± {self.se:,.{places}f}"


@dataclasses.dataclass(frozen=True)
class Probability:
    """A share of paths and its 95% Wilson interval."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, share: float, paths: int) -> "Probability":
        share, spread = min(max(float(share), 0.0), 1.0), _Z95**2 / paths
        centre = (share + spread / 2) / (1 + spread)
        half = math.sqrt(spread * share * (1 - share) + spread**2 / 4) / (1 + spread)
        return cls(share, min(max(centre - half, 0.0), share), max(min(centre + half, 1.0), share))

    def __str__(self) -> str:
        return f"{self.mean:.1%} ({self.low:.1%} to {self.high:.1%})"


@dataclasses.dataclass(frozen=True)
class Metrics:
    """What a policy gives on a number of random paths."""

    paths: int
    cost: Estimate
    tracking: Estimate
    shortfall: Estimate
    output: Estimate
    failures: Estimate
    miss_probability: Probability
    output_quantiles: dict[str, float]  # at 5, 50 and 95%
    orders: dict[str, Probability]  # the chance that each is late

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)


class Tally:
    """Running moments of several runs on common paths, so that their differences have errors."""

    def __init__(self, runs: int) -> None:
        self.paths = 0
        self._mean = np.zeros((len(COLUMNS), runs))
        self._products = np.zeros((len(COLUMNS), runs, runs))
        self._late: list[Any] = [0] * runs
        self._outputs: list[np.ndarray] = []

    def add(self, values: Float[np.ndarray, "columns runs paths"], late: list[np.ndarray]) -> None:
        count, mean = values.shape[-1], values.mean(axis=-1)
        centred, shift = values - mean[..., None], mean - self._mean
        share = count / (self.paths + count)
        self._products += centred @ centred.swapaxes(1, 2)
        self._products += self.paths * share * shift[:, :, None] * shift[:, None, :]
        self._mean += share * shift
        self._late = [total + more for total, more in zip(self._late, late, strict=True)]
        if self.paths * len(late) < 8 * _KEPT_OUTPUTS and self.paths < _KEPT_OUTPUTS:
            self._outputs.append(values[COLUMNS.index("output")].copy())
        self.paths += count

    def estimate(self, column: str, run: int, less: int | None = None) -> Estimate:
        """The mean of one run, or of its difference from run `less`."""
        weights = np.eye(len(self._late))[run]
        if less is not None:
            weights[less] -= 1
        index = COLUMNS.index(column)
        variance = max(weights @ self._products[index] @ weights, 0) / max(self.paths - 1, 1)
        return Estimate(float(self._mean[index] @ weights), math.sqrt(variance / self.paths))

    def probability(self, column: str, run: int) -> Probability:
        count = round(self.estimate(column, run).mean * self.paths)
        return Probability.of(count / self.paths, self.paths)

    def figures(self, run: int, orders: tuple[str, ...]) -> Metrics:
        levels = (5, 50, 95)
        quantiles = np.percentile(np.concatenate([x[run] for x in self._outputs]), levels)
        late = [Probability.of(count / self.paths, self.paths) for count in self._late[run]]
        return Metrics(
            self.paths,
            *(self.estimate(column, run) for column in COLUMNS[:5]),
            miss_probability=self.probability("miss", run),
            output_quantiles=dict(zip(map(str, levels), quantiles.tolist(), strict=True)),
            orders=dict(zip(orders, late, strict=True)),
        )
