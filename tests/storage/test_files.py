"""Solutions in files. Optimised policies are saved in tests/optimize, where they are made."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlqgp
from tests.support import ROOT, X0, build, random_data, scalar

TS = np.linspace(0.25, 1.75, 41)


def reloaded(result, tmp_path):
    jlqgp.save(tmp_path / "result.npz", result)
    return jlqgp.load(tmp_path / "result.npz")


@pytest.mark.slow
@pytest.mark.parametrize("ts", [None, TS], ids=["dense", "at given times"])
def test_regimes_with_every_kind_of_coefficient(ts, tmp_path):
    data = random_data(0)
    varying = {
        "A": jlqgp.state_dependent(lambda t, x: data["A"] * jnp.cos(t * x[0])),
        "B": jlqgp.interpolated([0.0, 2.0], [data["B"], 2 * data["B"]]),
        "R2": jlqgp.piecewise([1.0], [data["R2"], 3 * data["R2"]]),
        "R1": jlqgp.time_varying(
            lambda t: data["R1"] * jnp.where(t < 1, jnp.sin(30 * t), jnp.abs(t - 1.3)), breaks=[1.0]
        ),
        "Sf": jlqgp.time_varying(lambda t: t * data["Sf"]),
        "x_ref": X0,
    }
    problem = jlqgp.Regimes([build(data, **varying), build(data)], [[-1, 1], [2, -2]])
    solution = jlqgp.solve(problem, state=X0, ts=ts)
    again = reloaded(solution, tmp_path)
    assert repr(again) == repr(solution)
    assert_allclose(again.value(TS, X0), solution.value(TS, X0), rtol=1e-13)
    assert_allclose(again.control(TS, X0), solution.control(TS, X0), atol=1e-9)


@pytest.mark.slow
def test_a_large_solution_keeps_only_its_steps_and_is_still_a_policy(tmp_path):
    eye = np.eye(28)  # a size that the solver pads
    problem = jlqgp.Problem(jlqgp.Dynamics(0 * eye, eye), jlqgp.Cost(Q2=eye, R2=eye), 1.0)
    solution = jlqgp.solve(problem)
    again = reloaded(solution, tmp_path)
    assert (tmp_path / "result.npz").stat().st_size < (solution.steps + 1) * 8 * 29**2 * 8
    paths = jlqgp.simulate(problem, again, np.ones(28), key=jax.random.key(0), paths=1, dt=0.005)
    assert_allclose(paths.cost, 14 * np.tanh(1), rtol=1e-4)


@pytest.mark.slow
def test_a_lost_sampler_is_not_replaced_in_silence(tmp_path):
    jump = {"H": 1.0, "rate": 1.0, "sampler": lambda key, mean, variance: mean}
    again = reloaded(jlqgp.solve(scalar(additive_jumps=[jump])), tmp_path)
    with pytest.raises(ValueError, match="had a sampler, which a file cannot hold"):
        jlqgp.simulate(again.problem, again, 1.0, key=jax.random.key(0))


def test_a_file_of_format_1_opens():
    solution = jlqgp.load(ROOT / "tests/storage/solution-1.npz")
    assert_allclose(solution.gain(0.0), np.tanh(1), rtol=1e-7)


@pytest.mark.parametrize("name", ["tracking", "held"])
def test_files_of_format_1_with_a_reference_open_about_zero_and_are_saved_again(name, tmp_path):
    """Both track 3 with unit weights until t = 1, and the second holds one control throughout."""
    solution = jlqgp.load(ROOT / f"tests/storage/{name}-1.npz")
    S, gain = (np.tanh(1), np.tanh(1)) if name == "tracking" else (13 / 16, 3 / 8)
    for result in (solution, reloaded(solution, tmp_path)):
        assert_allclose(result.value(0.0, 1.0), 2 * S, rtol=1e-6)
        assert_allclose(result.control(0.0, 1.0), 2 * gain, rtol=1e-6)
        assert_allclose(result.D(0.0), -3 * S, rtol=1e-6)
    assert json.loads(np.load(tmp_path / "result.npz")["header"].item())["version"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("hold", [None, 0.25])
def test_a_centre_that_moves_is_saved_and_opens_in_float32(hold, tmp_path):
    ramp = jlqgp.interpolated([2.0, 3.0], [1000.0, 1200.0])
    problem = scalar(C=150.0, x_ref=ramp, u_ref=50.0, t0=2.0, tf=3.0)
    jlqgp.save(tmp_path / "ramp.npz", jlqgp.solve(problem, hold=hold))
    near = jlqgp.solve(scalar(), hold=hold)
    expected = float(near.value(0.5, 0.5)), float(near.control(0.625, 0.5)[0])
    with jax.enable_x64(False):
        again = jlqgp.load(tmp_path / "ramp.npz")
        # A held control goes on acting on the state as if the reference were still at its sample.
        x = 1125.5 if hold is None else 1100.5
        found = float(again.value(2.5, 1100.5)), float(again.control(2.625, x)[0]) - 50
    assert_allclose(found, expected, rtol=1e-3)


def test_bad_files_and_bad_results_are_named_and_nothing_is_lost(tmp_path):
    path, good = tmp_path / "result.npz", (ROOT / "tests/storage/solution-1.npz").read_bytes()
    flipped = bytearray(good)
    flipped[400] ^= 1
    for data in (b"", b"text", good[:-40], good.replace(b"\n", b"\r\n"), bytes(flipped)):
        path.write_bytes(data)
        with pytest.raises(
            ValueError, match=r"result\.npz: this is no file of jlqgp\.save, or it is"
        ):
            jlqgp.load(path)
    for header, message in (
        ({"version": 3}, "format 3.*Upgrade"),
        ({"version": 1}, "cannot be used"),
    ):
        np.savez(path, header=json.dumps({"format": "jlqgp result"} | header))
        with pytest.raises(ValueError, match=message):
            jlqgp.load(path)
    path.write_bytes(good)
    solution = jlqgp.load(path)
    for result, message in (
        (scalar(), "what solve or optimize returned"),
        (jlqgp.solve(scalar(Q2=-10.0), throw=False), "nothing to save"),
        (jax.tree.map(lambda x: x[None], solution), "is a batch"),
    ):
        with pytest.raises(ValueError, match=message):
            jlqgp.save(path, result)
    with pytest.raises(OSError, match="there is no folder"):
        jlqgp.save(tmp_path / "absent/result.npz", solution)
    assert path.read_bytes() == good
    assert list(tmp_path.iterdir()) == [path]
