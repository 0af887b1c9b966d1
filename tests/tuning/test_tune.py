import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jlqgp
from tests.support import compilations

KEY = jax.random.key(0)


def distance(target, weights, key):
    pairs = zip(
        *(jax.tree.leaves(eqx.filter(t, eqx.is_inexact_array)) for t in (target, weights)),
        strict=True,
    )
    return sum(jnp.sum((a - b) ** 2) for a, b in pairs)


def test_constraints_are_inferred_from_the_start():
    start = {"matrix": jnp.eye(2), "mixed": jnp.array([1.0, 0.0, -1.0]), "name": "x", "count": 3}
    target = {"matrix": jnp.array([[1.0, 2], [2, 1]]), "mixed": jnp.array([-2.0, -2, 2])}
    result = jlqgp.tune(eqx.Partial(distance, target), start, key=KEY)
    weights = result.weights
    assert (weights["name"], weights["count"]) == ("x", 3)
    assert 0 < weights["mixed"][0] < 0.05
    assert_allclose(weights["mixed"][1:], [-2, 2], atol=1e-3)
    assert np.linalg.eigvalsh(weights["matrix"])[0] > 0
    assert_allclose(weights["matrix"], 1.5, atol=0.05)  # the nearest semidefinite matrix
    assert result.losses.shape == (300,)
    assert result.losses[0] == distance(target, start, None)


def test_constraints_can_be_given():
    start, target = (
        [(jnp.ones(2), jnp.eye(2)), jnp.ones(2)],
        [(-jnp.ones(2), -jnp.eye(2)), -jnp.ones(2)],
    )
    result = jlqgp.tune(
        eqx.Partial(distance, target), start, key=KEY, constraints=["free", "fixed"]
    )
    assert_allclose(result.weights[0][1], -np.eye(2), atol=1e-3)
    assert_array_equal(result.weights[1], 1)


def test_times_and_references_of_a_cost_are_left_alone():
    cost = jlqgp.Cost.tracking(R2=jlqgp.piecewise([0.5], [1.0, 2.0]), x_ref=3.0)
    target = jax.tree.map(lambda x: 2 * x, cost)
    tuned = jlqgp.tune(eqx.Partial(distance, target), cost, key=KEY).weights
    assert (tuned.R2.breaks[0], tuned.x_ref) == (0.5, 3.0)
    assert_allclose(tuned.R2.values, [2, 4], atol=1e-3)


def test_fresh_keys_progress_and_no_recompilation():
    def noisy(centre, weights, key):
        return jnp.sum((weights - centre) ** 2) + jax.random.uniform(key)

    def run(centre, start, seed, steps):
        calls = []
        result = jlqgp.tune(
            eqx.Partial(noisy, np.array(centre)),
            np.array(start),
            key=keys[seed],
            optimizer=optimizer,
            steps=steps,
            progress=lambda *done: calls.append(done),
        )
        assert calls[0] == (1, steps)
        assert calls[-1] == (steps, steps)
        return np.asarray(result.losses)

    optimizer, keys = optax.sgd(0.0), list(jax.random.split(KEY))
    losses = run([1.0], [1.0], 0, 600)
    assert len(set(losses)) == 600
    assert_array_equal(run([1.0], [1.0], 0, 600), losses)
    with compilations() as seen:
        run([2.0], [-3.0], 1, 50)
    assert not seen


def test_steps_that_are_not_finite_are_skipped():
    def flaky(w, key):
        return (w - 2) ** 2 * jnp.where(jax.random.uniform(key) < 0.2, jnp.nan, 1)

    result = jlqgp.tune(flaky, 1.0, key=KEY)
    assert result.skipped == np.isnan(result.losses).sum() > 30
    assert_allclose(result.weights, 2, atol=1e-2)


def test_the_search_backs_out_of_where_the_loss_is_undefined():
    result = jlqgp.tune(lambda w, key: jnp.sqrt(2 - w), 1.0, key=KEY)
    assert 1.99 < result.weights <= 2


def test_optimisers_that_search_along_a_line():
    result = jlqgp.tune(
        lambda w, key: (w - 5) ** 2, 1.0, key=KEY, optimizer=optax.lbfgs(), steps=20
    )
    assert_allclose(result.weights, 5, rtol=1e-8)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"loss": lambda w, key: w.sum() * jnp.nan}, RuntimeError, "not finite in any of the 300"),
        ({"loss": lambda w, key: w}, ValueError, "one number"),
        ({"weights": {"a": 1}}, ValueError, "nothing to tune"),
        ({"weights": {"a": np.nan}}, ValueError, r"weights\['a'\] must be finite"),
        ({"constraints": "positive"}, ValueError, "must start above 0"),
        ({"constraints": "definite"}, ValueError, "positive definite"),
        ({"constraints": "convex"}, ValueError, "must be one of"),
        ({"constraints": ["free", "free"]}, ValueError, "prefix"),
        ({"steps": 0}, ValueError, "steps must be"),
    ],
)
def test_bad_input(changes, error, message):
    arguments = {"loss": lambda w, key: w.sum(), "weights": jnp.array([1.0, -1.0]), "key": KEY}
    with pytest.raises(error, match=message):
        jlqgp.tune(**arguments | changes)
