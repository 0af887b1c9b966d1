"""The regression on a control, and the sizes that it leads to, on samples with known means."""

import numpy as np
import pytest
from scipy import stats

from jlqgp.production._statistics.estimates import Tally
from jlqgp.production._statistics.sample_sizes import SampleSizes, needed_sizes

MEANS = 1.0, 2.4, 3.0  # of the control, a run that follows it closely, and one that does not


def costs(random, count):
    control, own, other = random.exponential(size=(3, count))
    return control, 2 * control + 0.4 * own, 3 * other


def sample(random, common, further, blocks=3):
    tally = Tally(3, control=0)
    for _ in range(blocks):
        runs = [
            {
                "cost": x,
                "output": x,
                "cost of holding": np.minimum(x, 1),
                "cost of backlog": x - np.minimum(x, 1),
            }
            for x in costs(random, common // blocks)
        ]
        tally.add(runs, [np.zeros(0, int)] * 3)
        if further:
            tally.add_further(costs(random, further // blocks)[0])
    return tally


def test_errors_with_a_control_are_honest():
    random, repeats = np.random.default_rng(0), 400
    tallies = [sample(random, 1500, 15_000) for _ in range(repeats)]
    cases = [("cost", run, None, mean) for run, mean in enumerate(MEANS)]
    cases += [("cost", 1, 0, 1.4), ("cost", 2, 1, 0.6), ("cost of backlog", 0, None, np.exp(-1))]
    for column, run, minus, exact in cases:
        estimates = [tally.estimate(column, run, minus) for tally in tallies]
        scores = np.array([(x.mean - exact) / x.se for x in estimates])
        assert abs(scores.mean()) < 4 / np.sqrt(repeats)
        assert abs(scores.std() - 1) < 4 / np.sqrt(2 * repeats)
    # The error is that of the part that is its own on few paths, and of the control's on all.
    errors = [tally.estimate("cost", 1).se for tally in tallies]
    exact = np.sqrt(0.4**2 / 1500 + 2**2 / 16_500)
    assert np.mean(errors) == pytest.approx(exact, abs=4 * stats.sem(errors) + exact / 1500)


def test_corrected_parts_and_differences_still_add_up():
    tally = sample(np.random.default_rng(1), 300, 3000)
    metrics = tally.metrics(1, ())
    assert sum(x.mean for x in metrics.cost_parts.values()) == pytest.approx(metrics.cost.mean)
    difference = metrics.cost.mean - tally.estimate("cost", 2).mean
    assert tally.estimate("cost", 1, minus=2).mean == pytest.approx(difference)


def test_with_no_further_paths_an_estimate_is_the_plain_mean():
    tally = sample(np.random.default_rng(2), 300, 0, blocks=1)
    values, found = costs(np.random.default_rng(2), 300)[1], tally.estimate("cost", 1)
    assert (found.mean, found.se) == pytest.approx((values.mean(), stats.sem(values)))


@pytest.mark.parametrize("control_share", [0.02, 0.1, 0.5])
def test_sizes_meet_the_limit_with_nearly_the_least_work(control_share):
    rest, explained, limit = 0.5, 6.0, 0.0027**2
    variances = np.array([[0, rest], [rest + explained, explained]])
    sizes = needed_sizes(variances, SampleSizes(1024), control_share, 1024, 10**9)
    assert np.max(variances[0] / sizes.common + variances[1] / sum(sizes)) <= limit
    # Cochran's optimum for double sampling.
    least = (np.sqrt(rest * (1 - control_share)) + np.sqrt(explained * control_share)) ** 2 / limit
    assert sizes.common + control_share * sizes.further < 1.02 * least
    assert needed_sizes(variances, sizes, control_share, 1024, 10**9) == sizes


def test_sizes_keep_to_the_budget_and_give_a_useless_control_nothing():
    helps, useless = np.array([[0.5], [6.0]]), np.array([[6.5], [0.0]])
    sizes = needed_sizes(helps, SampleSizes(1024), 0.1, 1024, 51_200)
    assert 49_000 < sizes.common + 0.1 * sizes.further <= 51_200
    assert needed_sizes(useless, SampleSizes(1024), 0.1, 1024, 51_200) == SampleSizes(51_200)
    assert needed_sizes(helps, SampleSizes(1024), 0.1, 1024, 1024) == SampleSizes(1024)
