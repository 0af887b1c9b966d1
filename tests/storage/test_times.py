"""Results that were saved in float32, and are read in float64."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlqgp
from tests.release.record import read_result
from tests.support import ROOT, scalar

KEY = jax.random.key(0)
RELEASE = ROOT / "tests/release/027ab87"


def save_in_float32(compute, tmp_path):
    with jax.enable_x64(False):
        jlqgp.save(tmp_path / "result.npz", compute())
    return jlqgp.load(tmp_path / "result.npz")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("t0", "hold", "count"),
    [(0, 0.1, 10), (0, 0.1, 7), (0, 0.7, 9), (0, 1 / 3, 9), (20.3, 0.1, 9), (-0.2, np.pi / 10, 9),
     (np.e, np.sqrt(0.03), 9), (0, 0.1 + 1e-9, 7), (0, 0.1 - 1e-9, 7)],
)  # fmt: skip
def test_a_held_solution_is_as_a_fresh_one(t0, hold, count, tmp_path):
    def build():
        return scalar(A=0.5, Sf=5.0, t0=t0, tf=t0 + count * hold)

    loaded = save_in_float32(lambda: jlqgp.solve(build(), hold=hold), tmp_path)
    fresh = jlqgp.solve(build(), hold=hold)
    samples = t0 + hold * np.minimum(np.arange(11), count)
    for ts in (samples, np.maximum(samples - hold / 100, t0)):
        assert_allclose(loaded.gain(ts), fresh.gain(ts), rtol=1e-4)
    assert_allclose(loaded.value(samples, 1.0), fresh.value(samples, 1.0), rtol=1e-4)
    assert_allclose(jlqgp.moments(build(), loaded, 1.0).cost, fresh.value(t0, 1.0), rtol=1e-4)
    with pytest.raises(ValueError, match="outside the horizon"):
        loaded.gain(samples[-1] + 1e-3)
    with pytest.raises(ValueError, match="between two samples"):
        loaded.value(t0 + hold + 1e-3, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(("step", "tf"), [(0.3, 0.7), (np.pi / 10, np.sqrt(0.5) + 3e-8)])
def test_breaks_stored_times_and_an_exact_policy(step, tf, tmp_path):
    def build():
        return scalar(R2=jlqgp.piecewise([step, tf], [1.0, 0.1, 9.0]), Sf=1.0, tf=tf)

    ts = np.array([0, step - 1e-5, step, tf])
    expected = jlqgp.solve(build()).control(ts, 1.0)
    for times in (None, ts):
        loaded = save_in_float32(lambda times=times: jlqgp.solve(build(), ts=times), tmp_path)
        assert_allclose(loaded.control(ts, 1.0), expected, rtol=1e-4)
    best = save_in_float32(lambda: jlqgp.optimize(build(), 1.0, key=KEY), tmp_path)
    assert_allclose(best(ts, 1.0), expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("file", ["at-times.npz", "held.npz", "policy.npz"])
def test_a_release_s_files_give_in_float64_what_they_gave_in_float32(file):
    then = json.loads((RELEASE / "results.json").read_text())[file]
    now = read_result(jlqgp.load(RELEASE / file))
    for name in (name for name in then if then[name] is not None):
        assert_allclose(now[name], then[name], rtol=1e-4, atol=1e-5, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("hold", [0.1, np.pi / 10])
def test_paths_get_each_sample_s_own_control(hold, tmp_path):
    def build():
        return scalar(A=0.5, Sf=5.0, tf=7 * hold)

    assert np.float32(hold) > np.float64(hold)  # so that its samples would come late
    loaded = save_in_float32(lambda: jlqgp.solve(build(), hold=hold), tmp_path)
    ts = hold * np.arange(7)
    paths = jlqgp.simulate(build(), loaded, 1.0, key=KEY, paths=1, ts=ts, dt=0.01)
    assert_allclose(paths.u, jlqgp.solve(build(), hold=hold).control(ts, paths.x), rtol=1e-4)
