import functools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jlqgp
from jlqgp import production
from tests.conftest import QUICKER
from tests.production.plants import example
from tests.support import compilations, scalar

from .shared_out import Q, results

KEY = jax.random.key(0)
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def on_one():
    return functools.cache(lambda: results(tuple(jax.devices()[:1])))


@pytest.fixture
def environment(xla_can_hurry):
    flags = " ".join(f"--{name}={str(value).lower()}" for name, value in QUICKER.items())
    return os.environ | {"JAX_ENABLE_X64": "1", "XLA_FLAGS": flags if xla_can_hurry else ""}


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
        "callbacks": False,
        "compiles again": False,
        "tuned": round(Q.mean()),
    }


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


def test_the_simulators_lower_for_cuda_with_no_call_to_the_host():
    plant = example("paper")

    def work(policy, gain):
        paths = jlqgp.simulate(scalar(G=1.0), lambda t, x: -gain * x, 1.0, key=KEY, throw=False)
        cost = functools.partial(production.expected_cost, plant, key=KEY)
        return paths.cost, production.simulate(plant, policy, key=KEY).cost, jax.grad(cost)(policy)

    export = jax.export.export(jax.jit(work), platforms=["cuda"])
    module = export(production.PaperPolicy.for_plant(plant), 0.5).mlir_module()
    assert "callback" not in module
    assert "xla_cpu" not in module


def scaled(factor, pair):
    return {"sum": factor * (pair[0] + pair[1].sum(1))}


def test_map_batch_joins_chunks_that_do_not_divide_the_batch():
    items, calls = (np.arange(7.0), np.ones((7, 2))), []

    def run(factor, **options):
        return jlqgp.map_batch(eqx.Partial(scaled, factor), items, chunk=3, **options)["sum"]

    assert_array_equal(run(jnp.array(2.0), progress=lambda *a: calls.append(a)), 2 * items[0] + 4)
    assert calls == [(3, 7), (6, 7), (7, 7)]
    factor = jnp.array(3.0)
    with compilations() as seen:
        run(factor)
    assert not seen
    assert jax.grad(lambda factor: run(factor).sum())(2.0) == 21 + 14
    closed_over = jax.grad(lambda w: jlqgp.map_batch(lambda x: w * x, items[0], chunk=3).sum())
    assert closed_over(2.0) == 21
    empty = jlqgp.map_batch(eqx.Partial(scaled, 1), jax.tree.map(lambda x: x[:0], items), chunk=3)
    assert empty["sum"].shape == (0,)


def test_map_batch_takes_random_keys_and_ranges():
    keys, draw = jax.random.split(KEY, 5), jax.vmap(jax.random.bits)
    assert_array_equal(
        jlqgp.map_batch(draw, jax.device_put(keys, jax.devices()[0]), chunk=2), draw(keys)
    )
    assert_array_equal(jlqgp.map_batch(jnp.square, range(3, 9, 2), chunk=2), [9, 25, 49])


@pytest.mark.parametrize(
    ("function", "items", "options", "message"),
    [
        (jnp.sin, {"a": np.ones(3), "b": np.ones(4)}, {}, r"3 in items\['a'\]; 4 in items\['b'\]"),
        (jnp.sin, [1.0, 2.0], {}, r"items\[0\] must be an array with a batch axis"),
        (jnp.sin, range(-1, 3), {}, "A range must lie from 0"),
        (jnp.sum, np.ones(4), {}, "first axis of 2.*jax.vmap"),
        (jnp.sin, np.ones(4), {"chunk": 0}, "chunk must be"),
        (jnp.sin, np.ones(1024), {"memory": 4096}, "1,024 items would take 8 KiB.*raise memory"),
    ],
)
def test_map_batch_refuses_bad_input(function, items, options, message):
    with pytest.raises(ValueError, match=message):
        jlqgp.map_batch(function, items, **{"chunk": 2} | options)


def test_paths_do_not_depend_on_the_memory_budget():
    policy, calls = (lambda t, x: -x), []
    run = functools.partial(jlqgp.simulate, scalar(G=1.0), policy, 1.0, key=KEY, paths=50, steps=5)
    tight = run(memory=7000, progress=lambda *a: calls.append(a))
    assert len(calls) > 2
    assert calls[-1] == (50, 50)
    assert_allclose(tight.cost, run().cost, rtol=1e-12)


def test_too_many_paths_are_refused_before_any_is_run():
    def never(*_):
        raise AssertionError

    with pytest.raises(ValueError, match=r"take 2\d\.\d+ GiB.*Store fewer ts.*raise memory"):
        jlqgp.simulate(
            scalar(), lambda t, x: -x, 1.0, key=KEY, paths=10**6, ts=np.linspace(0, 1, 1000),
            progress=never,
        )  # fmt: skip
    plant, policy = example("one-stage"), production.DemandPolicy()
    with pytest.raises(ValueError, match=r"take 17\d\.\d+ GiB.*raise memory"):
        production.simulate(plant, policy, key=KEY, paths=4 * 10**9, progress=never)
