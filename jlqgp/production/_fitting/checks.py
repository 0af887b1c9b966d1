"""Hold a fit against its log, and warn of the rows that make it doubtful.

Each check asks two things: that chance hardly explains what it finds, and that it matters.
"""

import math

import numpy as np
from jaxtyping import Float
from scipy import special

from jlqgp.production._common.notes import warn
from jlqgp.production._common.words import counted, listing

from .history import History
from .mixture import parting
from .stops import INSTANT, NEAR, StopRecords
from .weibull import (
    FEWEST_FOR_SHAPE,
    Sample,
    best_life,
    cumulative_hazard,
)

_CHANCE = 0.005  # that one check gives a false alarm anywhere in a sound log
_SURE = 1e-4  # the chance below which a last life is left out, and not just remarked on
_MATTERS = 0.1  # the share by which one life must move an estimate to be remarked on
_MOST_TOLD = 8  # of one check's findings; the other workstations are only named


class FitChecks:
    """The findings for one log. `report` turns them into warnings."""

    def __init__(self, records: StopRecords, workstations: int) -> None:
        self._records = records
        self._workstations = workstations
        self._chance = _CHANCE / workstations
        self._findings: dict[str, list[tuple[str, str]]] = {}

    def _add(self, check: str, name: str, text: str) -> None:
        self._findings.setdefault(check, []).append((name, text))

    def report(self) -> None:
        for check, findings in self._findings.items():
            for name, text in findings[:_MOST_TOLD]:
                warn(f"{self._records.name}: {name}: {text}")
            if others := [name for name, _ in findings[_MOST_TOLD:]]:
                warn(f"{self._records.name}: {listing(others)}: likewise, {check}.")

    def without_retirement(self, name: str, history: History, end_given: bool) -> History:
        """Leave out a last life so long that the workstation must have left service."""
        hours = history.lives.hours
        if history.age <= 0 or len(hours) <= FEWEST_FOR_SHAPE or hours[-1] < 2 * hours[:-1].max():
            return history
        last = hours[-1]
        others = hours[:-1]
        chance, at_worst = _chances_of(last, others)
        if chance > self._chance:
            return history
        row = self._records.numbered([history.lives.rows[-1]])
        fact = (
            f"no stop in the last {_hours(last)} of the log, since {row}, though no earlier "
            f"life is above {_hours(others.max())}."
        )
        is_vast = at_worst < _SURE and last > max(3 * others.max(), others.sum() / 4)
        if is_vast and not (end_given or history.seen_running):
            remedy = "If it did run all that time, give --end."
            text = f"{fact} It seems to have left service, so that life is left out. {remedy}"
            self._add("a last life is left out", name, text)
            return history.out_of_service()
        if without := _without(history.lives, len(others)):
            self._add("one life outweighs the rest", name, f"{fact} Did it stand idle? {without}")
        return history

    def long_life(self, name: str, history: History) -> None:
        """Look for one life that outweighs the rest. The last has been looked at already."""
        lives = history.lives
        rows = lives.rows
        if (found := _far_longest(lives.hours)) is None:
            return
        i, others = found
        if i == len(others) and history.in_service and history.age > 0:
            return
        is_rare = _chances_of(lives.hours[i], others)[0] * len(rows) < self._chance
        if is_rare and (without := _without(lives, i)):
            self._add(
                "one life outweighs the rest",
                name,
                f"the life of {_hours(lives.hours[i])} before {self._records.numbered([rows[i]])} "
                f"outweighs the rest. Was it shut down, or not logged? {without}",
            )

    def short_lives(self, name: str, lives: Sample) -> None:
        """Look for lives of a minute or two that the others cannot explain, as after a lone cut."""
        hours, complete, rows = lives
        brief = complete & (hours <= NEAR + INSTANT)
        others = lives.select(~brief)
        if not brief.any() or others.completed < FEWEST_FOR_SHAPE:
            return
        mtbf, shape = best_life(others)
        cautious = _lower(shape, others.completed, 1)
        expected = len(hours) * cumulative_hazard(np.array([NEAR]), mtbf, cautious)[0]
        if expected < self._chance:
            self._add(
                "a stop seems to be cut in pieces",
                name,
                f"{counted(int(brief.sum()), 'failure')} within {_hours(NEAR)} of the stop before: "
                f"{self._records.numbered(rows[brief].tolist())}. If that is one stop in pieces, "
                f"join them: mtbf would be {mtbf:,.4g} and the shape {shape:.3g}.",
            )

    def long_stop(self, name: str, noun: str, stops: Sample) -> None:
        """Look for one repair or maintenance that outweighs the rest."""
        hours, _, rows = stops
        if (found := _far_longest(hours)) is None:
            return
        i, others = found
        # It must be rare both for exponential times and for lognormal ones, whose tail is longer.
        logs = np.log(others[others > 0])
        spread = np.clip(1.5 * logs.std(), 0.1, 1)
        lognormal = special.ndtr((np.median(logs) - math.log(hours[i])) / spread)
        is_rare = max(2 * _beyond(hours[i], others, 1), lognormal) * len(rows) < self._chance
        if is_rare and hours[i] > others.sum() * (1 if len(others) < 50 else 0.5):
            self._add(
                "one stop outweighs the rest",
                name,
                f"the {noun} of {_hours(hours[i])} in {self._records.numbered([rows[i]])} "
                f"outweighs the rest, whose mean is {_hours(others.mean())}. Check its end.",
            )

    def mean(self, names: str, lives: Sample, fitted: float, mtbf: float) -> None:
        """Compare the running hours per failure of the fit with those of the log."""
        hours, complete, rows = lives
        failures = int(complete.sum())
        logged = hours.sum() / failures
        # The two differ by chance too, and the more so the more the lives vary.
        error = max(hours.std() / hours.mean(), 1) / math.sqrt(failures)
        if abs(math.log(fitted / logged)) < max(0.15, error):
            return
        # Very short lives lower the shape, and so raise the fitted mean. Very long ones do the
        # opposite.
        tiny = complete & (hours < logged / 100)
        blamed, which = (
            (rows[tiny], "shortest") if tiny.any() else (rows[[hours.argmax()]], "longest")
        )
        self._add(
            "the fit is far from the log",
            names,
            f"the fit, with mtbf {mtbf:,.4g}, gives a failure every {_hours(fitted)} of running, "
            f"but the log has one every {_hours(logged)}. The lives do not follow a Weibull curve. "
            f"Check the {which}, at {self._records.numbered(blamed.tolist())}.",
        )

    def drift(self, name: str, lives: Sample, mtbf: float, shape: float) -> None:
        """Laplace's test for a trend, on the clock of the fitted cumulative hazard.

        On that clock the failures are a Poisson process if the fit holds throughout.
        """
        hours, complete, rows = lives
        if (failures := int(complete.sum())) < 2 * FEWEST_FOR_SHAPE:
            return
        clock = np.cumsum(cumulative_hazard(hours, mtbf, shape))
        # A failure that ends the record is at its end by construction.
        places = (clock / clock[-1])[:-1][complete[:-1]]
        score = (places.mean() - 0.5) * math.sqrt(12 * len(places))
        half = np.flatnonzero(complete)[failures // 2 - 1] + 1
        early, late = (hours[s].sum() / complete[s].sum() for s in (np.s_[:half], np.s_[half:]))
        if 2 * special.ndtr(-abs(score)) < 2 * self._chance and not 1 / 1.3 < early / late < 1.3:
            middle = self._records.numbered([int(rows[half - 1])])
            self._add(
                "the failure rate drifts",
                name,
                f"the failure rate drifts: one failure in {_hours(early)} up to "
                f"{middle}, and one in {_hours(late)} after it. "
                "The fit is their blend. To plan for now, fit the later rows alone.",
            )

    def mixture(self, names: str, repairs: Sample, remedy: str) -> None:
        """Look for repair times that are plainly of two kinds."""
        hours, complete, rows = repairs
        if (cut := parting(hours[complete], self._workstations)) is None:
            return
        short = hours[hours <= cut]
        long = hours[hours > cut]
        self._add(
            "the repairs mix two kinds",
            names,
            f"the repairs mix two kinds, which one mttr cannot describe: {len(short):,} short ones "
            f"of {_hours(short.mean())}, and {counted(len(long), 'long one')} of "
            f"{_hours(long.mean())}, in {self._records.numbered(rows[hours > cut].tolist())}. "
            f"{remedy}",
        )

    def availability(self, name: str, logged: float | None, stops: int) -> None:
        if logged is not None and logged < 0.3 and stops > FEWEST_FOR_SHAPE:
            self._add(
                "it stands for most of the log",
                name,
                f"it runs for only {logged:.0%} of the log. Check the unit of the durations, and "
                "that no row for running counts as a stop.",
            )


def _far_longest(hours: Float[np.ndarray, " n"]) -> tuple[int, Float[np.ndarray, " others"]] | None:
    """The index of the longest time and the other times, if it is four times any of those."""
    if len(hours) <= FEWEST_FOR_SHAPE:
        return None
    others = np.delete(hours, i := int(hours.argmax()))
    return (i, others) if 0 < 4 * others.max() < hours[i] else None


def _beyond(longest: float, others: Float[np.ndarray, " n"], shape: float) -> float:
    """The chance that one more Weibull time of this shape, and unknown scale, is so long."""
    return float((1 + 1 / np.sum((others / longest) ** shape)) ** -len(others))


def _chances_of(longest: float, others: Float[np.ndarray, " n"]) -> tuple[float, float]:
    """That chance under a cautious shape for the others, and under the lowest that they allow."""
    if (chance := _beyond(longest, others, 1)) > _CHANCE:
        return chance, chance
    shape = best_life(Sample.of([(hours, True, -1) for hours in others]))[1]
    cautious, lowest = (min(_lower(shape, len(others), errors), 1) for errors in (1.3, 2))
    return _beyond(longest, others, cautious), _beyond(longest, others, lowest)


def _lower(shape: float, failures: int, errors: float) -> float:
    """A fitted shape less some standard errors. That of its logarithm is 0.78 / √failures."""
    return shape * math.exp(-errors * 0.78 / math.sqrt(failures))


def _without(lives: Sample, index: int) -> str | None:
    """What the fit would be without one life, or None if that makes little difference."""
    others = lives.select(np.arange(len(lives.hours)) != index)
    if not others.completed:
        return None
    mtbf, shape = best_life(others)
    if np.allclose(best_life(lives), (mtbf, shape), rtol=_MATTERS, atol=0):
        return None
    return f"Without that life, mtbf would be {mtbf:,.4g} and the shape {shape:.3g}."


def _hours(hours: float) -> str:
    if hours < 1:
        return f"{60 * hours:.3g} min"
    return f"{hours:,.0f} h" if hours >= 100 else f"{hours:.3g} h"
