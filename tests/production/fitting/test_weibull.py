"""The statistics of `fit`, on simulated logs."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

from jlqgp.production import files

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MTBF, MTTR = 100.0, 4.0


def simulated(path, *, workstations, cycles, shape, censored, repair_cv=1.0, seed=0):
    """Write a log in which maintenance ends the share `censored` of lives. Gives the true times."""
    rng = np.random.default_rng(seed)
    life = stats.weibull_min(shape, scale=MTBF / math.gamma(1 + 1 / shape))
    due = life.isf(censored)
    size = (workstations, cycles)
    lives = np.minimum(life.rvs(size, rng), due)
    failed = lives < due
    stops = np.where(failed, rng.gamma(repair_cv**-2, MTTR * repair_cv**2, size), 1.0)
    ends = np.cumsum(lives + stops, axis=1)
    starts, close = ends - stops, ends[:, -1].min()
    rows = [
        [
            f"W{w}",
            starts[w, i],
            ends[w, i] if ends[w, i] <= close else None,
            ("pm", "cm")[int(failed[w, i])],
        ]
        for w, i in zip(*np.nonzero(starts < close), strict=True)
    ]
    files.write_csv(path, ["workstation", "start", "end", "event"], rows)
    return lives, failed, starts, ends, close


@pytest.mark.parametrize(("shape", "censored"), [(2.5, 0.8), (1.0, 0.7), (0.7, 0.5), (6.0, 0.9)])
def test_estimates_match_scipys_censored_fit(tmp_path, shape, censored):
    path = tmp_path / "log.csv"
    *arrays, close = simulated(path, workstations=3, cycles=300, shape=shape, censored=censored)
    result = files.fit(path, start=0, end=close)
    for w, (lives, failed, starts, ends) in enumerate(zip(*arrays, strict=True)):
        seen, found = starts < close, result.workstations[f"W{w}"]
        last = [close - ends[seen][-1]] if ends[seen][-1] < close else []
        data = stats.CensoredData(lives[seen & failed], right=[*lives[seen & ~failed], *last])
        k, _, scale = stats.weibull_min.fit(data, floc=0, optimizer=tight)
        assert found.weibull_shape == pytest.approx(k, rel=1e-6)
        assert found.mtbf == pytest.approx(stats.weibull_min.mean(k, scale=scale), rel=1e-6)
        repairs = (np.minimum(ends, close) - starts)[seen & failed]
        data = stats.CensoredData.right_censored(repairs, ends[seen & failed] > close)
        assert found.mttr == pytest.approx(
            stats.expon.fit(data, floc=0, optimizer=tight)[1], rel=1e-6
        )


def tight(function, x0, args=(), disp=0):
    return optimize.fmin(function, x0, args, xtol=1e-9, ftol=1e-12, maxfun=5000, disp=disp)


def test_interval_ends_are_where_the_likelihood_ratio_test_rejects(tmp_path):
    path = tmp_path / "log.csv"
    lives, failed, *_ = simulated(path, workstations=1, cycles=60, shape=2, censored=0.7)
    w = files.fit(path, start=0).workstations["W0"]

    def deviance(mean, shape):
        life = (shape, 0, mean / math.gamma(1 + 1 / shape))
        density = stats.weibull_min.logpdf(lives[failed], *life)
        return -2 * (density.sum() + stats.weibull_min.logsf(lives[~failed], *life).sum())

    profiles = [(lambda k, m=m: deviance(m, k), (0.3, 9)) for m in (w.mtbf_low, w.mtbf_high)]
    shapes = (w.weibull_shape_low, w.weibull_shape_high)
    profiles += [(lambda m, k=k: deviance(m, k), (30, 900)) for k in shapes]
    limit = deviance(w.mtbf, w.weibull_shape) + stats.chi2.ppf(0.95, 1)
    for profile, bounds in profiles:
        assert profile(optimize.fminbound(profile, *bounds)) == pytest.approx(limit, abs=1e-4)


@pytest.mark.parametrize(
    ("shape", "censored", "cycles", "repair_cv"), [(2.5, 0.85, 120, 1.0), (1.2, 0.7, 60, 0.5)]
)
@pytest.mark.slow
def test_intervals_cover_the_truth(tmp_path, shape, censored, cycles, repair_cv):
    # With 500 runs, 90% and 99% are each more than four standard errors from 95%.
    path, options = tmp_path / "log.csv", {"censored": censored, "repair_cv": repair_cv}
    simulated(path, workstations=500, cycles=cycles, shape=shape, **options)
    runs = files.fit(path).to_dict()["workstations"].values()
    for figure, truth in [("mtbf", MTBF), ("weibull_shape", shape), ("mttr", MTTR)]:
        bounds = [
            (run[f"{figure}_low"] or math.inf, run[f"{figure}_high"] or math.inf) for run in runs
        ]
        assert 0.90 <= np.mean([low <= truth <= high for low, high in bounds]) <= 0.99, figure


def test_few_failures_get_the_exact_exponential_interval(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("workstation,start,end\nA,10,11\nA,31,33\nA,63,66")
    w = files.fit(path, start=0, end=96).workstations["A"]
    assert w.mtbf == 30
    assert w.mtbf_low is not None
    assert w.mtbf_high is not None
    assert stats.poisson.cdf(3, 90 / w.mtbf_low) == pytest.approx(0.025)
    assert stats.poisson.sf(2, 90 / w.mtbf_high) == pytest.approx(0.025)
    assert stats.gamma.sf(6, 3, scale=w.mttr_low) == pytest.approx(0.025)
    assert stats.gamma.cdf(6, 3, scale=w.mttr_high) == pytest.approx(0.025)
