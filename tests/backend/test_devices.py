import functools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from . import placed
from .shared_out import Q, results

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def on_one():
    return functools.cache(lambda: results(tuple(jax.devices()[:1])))


@pytest.fixture
def environment():
    return os.environ | {"JAX_ENABLE_X64": "1"}


def printed(command, environment):
    done = subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def assert_same(got, expected):
    # Rounding moves the solver's steps, and so a result by a small part of its tolerance, 1e-8.
    for name, value in got.items():
        assert_allclose(value, expected[name], rtol=1e-9, err_msg=name)


def test_one_device_gives_the_closed_form(on_one):
    def exact(q, r):
        return jnp.sqrt(q * r) * jnp.tanh(jnp.sqrt(q / r))

    by_q, by_r = jax.jit(jax.grad(lambda q, r: jnp.sum(Q * exact(q, r)), (0, 1)))(Q, 1.5)
    for name, expected in {"batch": exact(Q, 1.5), "by q": by_q, "by r": by_r}.items():
        assert_allclose(on_one()[name], expected, rtol=1e-6, err_msg=name)
    assert_allclose(on_one()["line's mean"], np.mean(on_one()["line"][:1301]), rtol=1e-12)


def test_four_devices_give_the_same_results_and_lower_for_cuda(on_one, environment):
    got, facts = printed([sys.executable, "-m", "tests.backend.shared_out"], environment)
    assert got.keys() == on_one().keys()
    assert_same(got, on_one())
    assert facts == {
        "devices": 4,
        "by default": 4,
        "callbacks": False,
        "compiles again": False,
        "tuned": pytest.approx(Q.mean(), rel=1e-6),
    }


def test_every_way_to_place_work_on_two_devices(environment):
    found = printed([sys.executable, "-m", "tests.backend.placed"], environment)
    assert len(found) == 12
    for name, values in found.items():
        assert_allclose(values, placed.Q**0.5 * np.tanh(placed.Q**0.5), rtol=1e-7, err_msg=name)


def test_two_processes_give_the_same_results(on_one, environment):
    isolated = ["unshare", "--map-root-user", "--net", "--uts"]
    isolated += [sys.executable, "-m", "tests.backend.two_processes"]
    if not shutil.which("unshare") or subprocess.run([*isolated, "probe"], cwd=ROOT).returncode:
        pytest.skip("no network namespace with nothing but loopback can be made")
    direct = {name: value for name, value in environment.items() if "proxy" not in name.lower()}
    first, second = printed([*isolated, "both"], direct)
    assert first == second
    assert {"by q", "line's gradient"} < first.keys()
    assert_same(first, on_one())
