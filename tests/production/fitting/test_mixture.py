import numpy as np
import pytest

from jlqgp.production._fitting.mixture import parting


@pytest.mark.parametrize(("short", "long"), [(2436, 8), (60, 40), (20_000, 300), (20, 10)])
def test_two_kinds_are_parted(short, long):
    rng = np.random.default_rng(0)
    jams, breakdowns = rng.exponential(0.05, short), rng.gamma(4, 1, long)
    cut = parting(np.r_[jams, breakdowns])
    assert (jams > cut).sum() + (breakdowns < cut).sum() <= long / 50


@pytest.mark.parametrize("count", [20, 200, 10_000])
def test_one_kind_is_not_however_skewed_or_rounded(count):
    rng = np.random.default_rng(0)
    draws = [rng.lognormal(0, 1.5, count), rng.gamma(0.4, 1, count), rng.weibull(0.6, count)]
    draws += [np.ceil(rng.exponential(2, count)) / 60, np.ones(count), np.zeros(count)]
    assert [parting(hours) for hours in draws] == [None] * len(draws)
