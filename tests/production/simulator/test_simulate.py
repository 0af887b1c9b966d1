import dataclasses

import equinox as eqx
import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jlqgp import production
from jlqgp._backend.threefry import threefry
from jlqgp.production._model.array_ops import log
from jlqgp.production._simulator.rng import Streams
from tests.production.plants import assert_mean, example, plant_from, stage

KEY = jax.random.key(0)
PATHS = 400_000


def one_workstation(fields, horizon=100):
    return plant_from(f"horizon = {horizon}\ndemand = 1" + stage("A", "rate = 1, " + fields))


@pytest.mark.parametrize(
    ("name", "cost", "tracking", "shortfall"),
    [
        ("demand", (21337, 14), (17474, 26), (251.30, 0.16)),
        ("paper", (12043, 10), (8256, 17), (117.22, 0.10)),
    ],
)
def test_figures_agree_with_an_independent_simulator(name, cost, tracking, shortfall):
    plant = example("paper")
    policies = {
        "demand": production.DemandPolicy(),
        "paper": production.PaperPolicy.for_plant(plant),
    }
    paths = production.simulate(plant, policies[name], key=KEY, paths=PATHS)
    assert_mean(paths.cost, *cost)
    assert_mean(paths.tracking, *tracking)
    assert_mean(paths.shortfall, *shortfall)
    assert_mean(paths.failures, 2.696, 0.0008)


@pytest.mark.slow
def test_policies_and_path_counts_share_their_random_numbers():
    plant = example("paper")
    many = production.simulate(plant, production.DemandPolicy(), key=KEY, paths=PATHS)
    few = production.simulate(plant, production.DemandPolicy(), key=KEY, paths=700)
    other = production.simulate(plant, production.FlatOutPolicy(), key=KEY, paths=700)
    fresh = production.simulate(plant, production.DemandPolicy(), key=jax.random.key(1), paths=700)
    np.testing.assert_allclose(few.cost, many.cost[:700], rtol=1e-12)
    np.testing.assert_array_equal(other.failures, few.failures)
    assert np.mean(fresh.failures == few.failures) < 0.5


@pytest.mark.slow
def test_a_new_workstation_leaves_the_luck_of_the_others_alone():
    old = '{ name = "old", rate = 1, mtbf = 10, mttr = 2 }'
    new = '{ name = "new", rate = 3, mtbf = inf }'
    outputs = []
    for stations in (old, f"{new}, {old}"):
        plant = plant_from(
            f'horizon = 50\ndemand = 1\n[[stage]]\nname = "A"\nworkstation = [{stations}]'
        )
        outputs.append(
            production.simulate(plant, production.FlatOutPolicy(), key=KEY, paths=99).output
        )
    np.testing.assert_allclose(outputs[1] - outputs[0], 150, rtol=1e-12)


def test_the_generator_is_jaxs_own_and_its_draws_are_uniform():
    key, counts = jax.random.bits(KEY, (2,), jnp.uint32), jnp.arange(64, dtype=jnp.uint32)
    ours = jnp.concatenate(threefry(tuple(key), (counts[:32], counts[32:])))
    np.testing.assert_array_equal(ours, jax.extend.random.threefry_2x32(key, counts))
    draws = Streams.named(KEY, "test", ("a", "b")).uniform(jnp.arange(50_000, dtype=jnp.uint32), 0)
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(draws)[0, 1]) < 4 / np.sqrt(50_000)


@pytest.mark.parametrize(
    ("fields", "law"),
    [
        ("max_life = 90", stats.uniform(0, 90)),
        ("mtbf = 40", stats.expon(scale=40)),
        ("mtbf = 40, weibull_shape = 3", stats.weibull_min(3, scale=40 / 0.8929795116)),
        ("mtbf = 40, weibull_shape = 0.7", stats.weibull_min(0.7, scale=40 / 1.2658235061)),
    ],
)
@pytest.mark.slow
def test_a_life_follows_its_law_given_the_age(fields, law):
    # Never repaired, so the output is the life that was left.
    plant = one_workstation(f"age = 25, mttr = 1e9, {fields}", horizon=3000)
    left = production.simulate(plant, production.FlatOutPolicy(), key=KEY, paths=20_000).output
    assert stats.kstest(np.asarray(left), lambda x: 1 - law.sf(25 + x) / law.sf(25)).pvalue > 1e-3


def test_the_vectorised_logarithm_is_exact_to_rounding():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 5001), 1 + np.linspace(-1e-9, 1e-9, 101)])
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15, atol=0)
    np.testing.assert_allclose(jax.vmap(jax.grad(log))(x), 1 / x, rtol=1e-15)


@pytest.mark.slow
def test_no_cap_on_events_cuts_a_long_path_short():
    plant = one_workstation("mtbf = 0.8, mttr = 0.2", horizon=40_000)
    paths = production.simulate(plant, production.FlatOutPolicy(), key=KEY, paths=16)
    assert_mean(paths.failures, 40_000)
    assert_mean(paths.output, 32_000)


def test_stops_without_end_are_an_error():
    plant = one_workstation("mtbf = 10, mttr = 1, pm_interval = 5, pm_duration = 0")
    plant = eqx.tree_at(lambda p: p.workstations.pm_interval, plant, jnp.zeros(1))
    with pytest.raises(production.InputError, match="without end"):
        production.simulate(plant, production.FlatOutPolicy(), key=KEY, paths=16)


@pytest.mark.slow
def test_an_overdue_pm_starts_at_once():
    plant = one_workstation("age = 9, mtbf = inf, pm_interval = 8, pm_duration = 3", horizon=5)
    paths = production.simulate(plant, production.FlatOutPolicy(), key=KEY, paths=20_000)
    assert np.all(paths.maintenances == 1)
    assert_mean(paths.output, 5 - 3 * (1 - np.exp(-5 / 3)))


@pytest.mark.slow
def test_single_precision_agrees_path_by_path():
    def costs():
        plant = example("paper")
        policy = production.PaperPolicy.for_plant(plant)
        return np.asarray(production.simulate(plant, policy, key=KEY, paths=2000).cost)

    with jax.enable_x64(False):
        single = costs()
    assert single.dtype == np.float32
    assert np.quantile(np.abs(single / costs() - 1), 0.95) < 2e-3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"effort": [1.0]}, r"effort has shape \(1,\).*\(2,\).*one value a stage"),
        ({"effort": [1.0, 0.0]}, r"effort is \[1.0, 0.0\].*positive"),
        ({"salvage": [np.nan, 1.0]}, "salvage.*finite"),
        ({"pm_interval": [5.0]}, "pm_interval.*one value a workstation"),
    ],
)
def test_weights_that_do_not_fit_are_named(change, message):
    plant = example("paper")
    policy = dataclasses.replace(production.PaperPolicy.for_plant(plant), **change)
    with pytest.raises(production.InputError, match=message):
        production.simulate(plant, policy, key=KEY)


def test_a_bad_request_is_named():
    plant, policy = example("paper"), production.DemandPolicy()
    with pytest.raises(production.InputError, match="paths must be a whole number"):
        production.simulate(plant, policy, key=KEY, paths=0)
    with pytest.raises(production.InputError, match="policy must be a Policy"):
        production.simulate(plant, "demand", key=KEY)
    start = production.LineState.initial(example("tandem"))
    with pytest.raises(production.InputError, match=r"LineState\.status has shape"):
        production.simulate(plant, policy, key=KEY, start=start)
