"""Means over paths, with their errors."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jlqgp.production._documents import Document
from jlqgp.production._percent import percent

_Z95 = 1.959963984540054  # the normal quantile of a two-sided 95% interval
MEAN_METRICS = ("cost", "tracking", "shortfall", "output", "failures")  # each has an `Estimate`
# The parts of the cost, with what each is paid for.
COST_PARTS = {
    "holding": "holding stock",
    "backlog": "pieces that are late, by the hour",
    "shortfall": "pieces still owed at the end",
    "late_fees": "fees for late orders",
    "end_stock": "pieces missing from end_stock",
    "repairs": "repair bills",
    "maintenance": "maintenance bills",
    "extra_shifts": "extra shifts",
}
_ROUNDING = 1e-11  # the share of a metric's size under which a difference is rounding error
_KEPT_OUTPUTS = 2**20  # about the most paths of a run whose output is kept for the quantiles


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A mean over simulated paths, with its standard error. It prints as "1,204 ± 12".

    Attributes:
        mean: the sample mean.
        se: its standard error, which measures the simulation's sampling error alone.
    """

    mean: float
    se: float

    def __str__(self) -> str:
        if max(abs(self.mean), self.se) < 1e-9:
            return "0"
        if not self.se > 1e-9 * abs(self.mean):
            return f"{self.mean + 0:,.6g}" if abs(self.mean) < 1e6 else f"{self.mean:,.0f}"
        # Two significant digits of the error.
        places = min(max(1 - math.floor(math.log10(self.se)), 0), 9)
        return f"{self.mean:,.{places}f} ± {self.se:,.{places}f}"


@dataclasses.dataclass(frozen=True)
class Probability:
    """A chance estimated from simulated paths, with its 95% Wilson score interval.

    Attributes:
        mean: the share of the paths on which the event happened.
        low, high: the ends of the interval.
    """

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, share: float, paths: int) -> "Probability":
        """Estimate a chance from a sample.

        Args:
            share: the share of the paths on which the event happened.
            paths: how many paths there were.

        Returns:
            That share, with its interval.
        """
        share, spread = min(max(float(share), 0.0), 1.0), _Z95**2 / paths
        centre = (share + spread / 2) / (1 + spread)
        half = math.sqrt(spread * share * (1 - share) + spread**2 / 4) / (1 + spread)
        return cls(share, min(max(centre - half, 0.0), share), max(min(centre + half, 1.0), share))

    def __str__(self) -> str:
        return f"{percent(self.mean)} ({percent(self.low)} to {percent(self.high)})"


@dataclasses.dataclass(frozen=True)
class Metrics:
    """How a policy performs, as means over random paths with their errors.

    Attributes:
        paths: how many paths were simulated. `plan` may make its estimates more precise than that
            with further paths of its hedging baseline.
        cost: the money spent on stock, backlog, the final shortfall, stops, fees and extra shifts.
        tracking: the paper's cost without its effort term, with the weights of `Plant.weights`.
        shortfall: the finished pieces still owed at the horizon.
        output: the good pieces that the last stage made.
        failures: the number of failures.
        miss_probability: the chance of reaching the horizon a piece or more short.
        output_quantiles: the percentiles "5", "50" and "95" of the output, from at most about the
            first million paths.
        orders: for each order's name, the chance that it is late.
        cost_parts: the parts that add up to `cost`: "holding", "backlog", "shortfall", "late_fees",
            "end_stock", "repairs", "maintenance" and "extra_shifts".
    """

    paths: int
    cost: Estimate
    tracking: Estimate
    shortfall: Estimate
    output: Estimate
    failures: Estimate
    miss_probability: Probability
    output_quantiles: dict[str, float]
    orders: dict[str, Probability]
    cost_parts: dict[str, Estimate] = dataclasses.field(default_factory=dict)

    def to_dict(self) -> Document:
        """Return the metrics as nested dictionaries of plain numbers."""
        return dataclasses.asdict(self)


class Tally:
    """Running means and covariances of several runs on common random numbers.

    A run is one plant under one policy. The covariances between runs give the standard error of a
    difference, and no path needs to be kept for them. It has a column for each of `MEAN_METRICS`,
    for "miss", "any_miss" and "counted_miss", which leaves out what is excused, and for any further
    charges. A column that it lacks is 0.

    One run may be the `control`: a cheap one whose cost is also taken on further paths of its own.
    They show how lucky the common paths were, and every estimate is corrected by its regression on
    that cost. This is the regression estimator of two-phase sampling.
    """

    def __init__(self, runs: int, control: int | None = None) -> None:
        self.paths, self.control = 0, control
        self._mean: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(runs))
        # The sums of centred products.
        self._products: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((runs, runs)))
        # Those of each run's column with the control's cost.
        self._with_control: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(runs))
        # The control's cost on its further paths: their count, mean and sum of centred squares.
        self.further_paths, self._further_mean, self._further_squares = 0, 0.0, 0.0
        self._late: list[Int[np.ndarray, " orders"]] = [np.zeros((), int)] * runs
        self._outputs: list[np.ndarray] = []

    def add(self, values: Sequence[dict[str, np.ndarray]], late: Sequence[np.ndarray]) -> None:
        """Take in a block of paths: each run's columns, and how often each order was late in it."""
        count = len(values[0]["cost"])
        share, zeros = count / (self.paths + count), np.zeros(count)
        control = np.asarray(values[self.control or 0]["cost"], float)
        control_shift = control.mean() - self._mean["cost"][self.control or 0]
        control = control - control.mean()
        for column in set().union(*values):
            # The pairwise update of Chan, Golub and LeVeque, which avoids cancellation.
            centred = np.array([run.get(column, zeros) for run in values], float)
            mean = centred.mean(axis=1)
            centred -= mean[:, None]
            shift = mean - self._mean[column]
            self._products[column] += centred @ centred.T
            self._products[column] += self.paths * share * np.outer(shift, shift)
            self._with_control[column] += centred @ control
            self._with_control[column] += self.paths * share * shift * control_shift
            self._mean[column] += share * shift
        self._late = [total + more for total, more in zip(self._late, late, strict=True)]
        if self.paths * len(late) < 8 * _KEPT_OUTPUTS and self.paths < _KEPT_OUTPUTS:
            self._outputs.append(np.array([run["output"] for run in values]))
        self.paths += count

    def add_further(self, costs: Float[np.ndarray, " paths"]) -> None:
        """Take in the control's cost on a block of paths that no other run has."""
        costs = np.asarray(costs, float)
        share, shift = (
            costs.size / (self.further_paths + costs.size),
            costs.mean() - self._further_mean,
        )
        self._further_squares += costs.size * costs.var() + self.further_paths * share * shift**2
        self._further_mean += share * shift
        self.further_paths += costs.size

    def relative_variances(self, column: str) -> Float[np.ndarray, "2 runs"]:
        """Each run's variance on one path, over its squared mean, in two parts.

        The first is what the control's cost does not explain, and the second is what it does.
        """
        mean, squares = self._mean[column], np.diag(self._products[column])
        explained = np.zeros_like(squares)
        if self.control is not None and (spread := self._control_squares) > 0:
            explained = np.minimum(self._with_control[column] ** 2 / spread, squares)
        scale = np.where(mean == 0, np.inf, mean**2) * max(self.paths - 1, 1)
        return np.array([squares - explained, explained]) / scale

    @property
    def _control_squares(self) -> float:
        return float(self._products["cost"][self.control, self.control])

    def _corrected(self, mean: float, squares: float, product: float) -> tuple[float, float]:
        """A mean after its regression on the control's cost, and the variance of that estimate.

        `squares` and `product` are the sums of centred products with itself and with that cost.
        """
        common, every = self.paths, self.paths + self.further_paths
        slope, share = product / self._control_squares, self.further_paths / every
        shift = self._further_mean - float(self._mean["cost"][self.control])
        spread = self._control_squares + self._further_squares + common * share * shift**2
        # What the control explains is known from all its paths, and the rest from the common ones.
        rest = max(squares - slope * product, 0) / (common - 2) / common
        return mean + slope * share * shift, rest + slope**2 * spread / (every - 1) / every

    def estimate(self, column: str, run: int, minus: int | None = None) -> Estimate:
        """The mean of a column in one run, or of its difference from the run `minus`.

        What is mere rounding error, as between two runs that do the same, comes out as 0.
        """
        weights = np.eye(len(self._late))[run]
        if minus is not None:
            weights[minus] -= 1
        mean, products = self._mean[column] @ weights, self._products[column]
        # The rounding error of a stock is that of the output, and that of a charge is the cost's.
        whole = "output" if column == "shortfall" else "cost" if " " in column else column
        size = _ROUNDING * np.abs(self._mean[whole]) @ np.abs(weights)
        squares = weights @ products @ weights
        squares *= squares > 1e-13 * np.abs(weights) @ np.diag(products)
        variance = max(squares, 0) / max(self.paths - 1, 1) / self.paths
        if self.further_paths and squares > 0:
            mean, variance = self._corrected(mean, squares, self._with_control[column] @ weights)
        se = math.sqrt(variance)
        return Estimate(*(float(x) if abs(x) > size else 0.0 for x in (mean, se)))

    def probability(self, column: str, run: int) -> Probability:
        """The chance of the event in a column of zeros and ones, from the common paths alone."""
        count = round(self._mean[column][run] * self.paths)
        return Probability.of(count / self.paths, self.paths)

    def list_lateness(self, run: int) -> list[Probability]:
        """The chance that each order is late in one run, with those that only pad."""
        return [Probability.of(count / self.paths, self.paths) for count in self._late[run]]

    def metrics(self, run: int, orders: tuple[str, ...]) -> Metrics:
        """All the metrics of one run. `orders` are the names of its plant's orders."""
        levels = (5, 50, 95)
        quantiles = np.percentile(np.concatenate([x[run] for x in self._outputs]), levels)
        late = self.list_lateness(run)[: len(orders)]
        return Metrics(
            self.paths,
            *(self.estimate(column, run) for column in MEAN_METRICS),
            miss_probability=self.probability("miss", run),
            output_quantiles=dict(zip(map(str, levels), quantiles.tolist(), strict=True)),
            orders=dict(zip(orders, late, strict=True)),
            cost_parts={part: self.estimate(f"cost of {part}", run) for part in COST_PARTS},
        )
