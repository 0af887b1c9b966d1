import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jlqgp
from jlqgp import production
from jlqgp._backend.accelerator import choose_share
from jlqgp._backend.map_batch import _map_on_device
from tests.production.plants import example
from tests.support import compilations, scalar

KEY = jax.random.key(0)


def scaled(factor, pair):
    return {"sum": factor * (pair[0] + pair[1].sum(1))}


@pytest.mark.filterwarnings("error")
def test_numpys_doubles_are_taken_quietly_in_single_precision():
    with jax.enable_x64(False):
        doubled = jlqgp.map_batch(lambda x: 2 * x, np.arange(3.0), chunk=2)
    assert (doubled.dtype, doubled.tolist()) == (np.float32, [0, 2, 4])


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


@pytest.mark.slow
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


def test_an_accelerators_way_through_the_chunks():
    def draw(items):
        return {"draw": items[0] + jax.vmap(jax.random.normal)(items[1]), "key": items[1]}

    items, calls = (np.arange(7.0), jax.random.split(KEY, 7)), []
    got = _map_on_device(draw, items, 3, jax.devices()[0], lambda *a: calls.append(a))
    assert_allclose(got["draw"], draw(items)["draw"], 1e-14)
    assert (got["key"] == items[1]).all()
    assert calls == [(3, 7), (6, 7), (7, 7)]


@pytest.mark.parametrize(("in_use", "share"), [(0, 40), (20, 40), (21, 20), (60, 10), (79, 0.625)])
def test_a_job_plans_for_less_of_a_device_the_fuller_it_is(in_use, share):
    assert choose_share(80e9, in_use * 1e9) == share * 1e9
