import pickle
import sys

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
    with pytest.warns(UserWarning, match=r"^weights\['matrix'\], weights\['mixed'\]: an entry"):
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
        ({"has_aux": True}, ValueError, "must return a pair"),
        ({"loss": lambda w, key: (w.sum(), w)}, ValueError, "Pass has_aux=True"),
        ({"callback": 3}, ValueError, "callback must be a function"),
        ({"progress": "yes"}, ValueError, "progress must be True"),
    ],
)
def test_bad_input(changes, error, message):
    arguments = {"loss": lambda w, key: w.sum(), "weights": jnp.array([1.0, -1.0]), "key": KEY}
    with pytest.raises(error, match=message):
        jlqgp.tune(**arguments | changes)


def noisy_bowl(weights, key):
    gap = weights["w"] - 2 + 0.1 * jax.random.normal(key, (2,))
    return jnp.sum(gap**2), {"gap": gap}


START = {"w": np.array([1.0, -1.0]), "name": "bowl"}


def tuned(steps, weights=START, **options):
    return jlqgp.tune(noisy_bowl, weights, key=KEY, steps=steps, has_aux=True, **options)


def test_aux_has_a_row_for_each_step():
    result = tuned(300)
    assert_allclose(np.sum(result.aux["gap"] ** 2, axis=1), result.losses)


def test_thirty_steps_and_thirty_more_are_sixty():
    whole, first = tuned(60), tuned(30)
    stored = pickle.loads(pickle.dumps(first))
    for weights, earlier in ((START, first), (first.weights, stored)):
        # An optimiser that was made alike is the same one.
        rest = tuned(30, weights, resume=earlier, optimizer=optax.adam(0.05))
        assert eqx.tree_equal(
            (rest.weights, rest.losses, rest.aux), (whole.weights, whole.losses, whole.aux)
        )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"weights": START | {"w": np.array([1.0, 5.0])}}, "other weights"),
        ({"weights": START | {"w": np.ones(3)}}, "other weights"),
        ({"weights": {"w": START["w"]}}, "other weights"),
        ({"optimizer": optax.sgd(0.05)}, "another optimizer"),
        ({"optimizer": optax.adam(0.0501)}, "another optimizer"),
        ({"constraints": "free"}, "other constraints"),
        ({"resume": START}, "what an earlier call"),
    ],
)
def test_resume_refuses_another_search(changes, message):
    with pytest.raises(ValueError, match="resume .*" + message):
        tuned(1, **{"resume": tuned(30)} | changes)


def test_a_callback_sees_each_step_and_can_stop():
    seen = []

    def stop(step, weights, loss):
        seen.append((step, weights, loss))
        return step == 9

    result, whole = tuned(60, callback=stop), tuned(60)
    steps, weights, losses = zip(*seen, strict=True)
    assert (steps, weights[0]["name"]) == (tuple(range(10)), "bowl")
    assert_array_equal(losses, whole.losses[:10])
    assert_array_equal(result.losses, losses)
    assert_allclose(losses[4], noisy_bowl(weights[4], jax.random.fold_in(KEY, 4))[0])
    assert eqx.tree_equal(result.weights, weights[-1])
    assert eqx.tree_equal(tuned(50, resume=result).weights, whole.weights)


@pytest.mark.slow
def test_a_batch_of_starts_under_jit_and_vmap():
    def run(start, centre, **options):
        def loss(w, key):
            return jnp.sum((w - centre) ** 2) + jax.random.uniform(key), w.sum()

        return jlqgp.tune(loss, start, key=KEY, has_aux=True, **{"steps": 40} | options)

    # One start is definite, one has a negative entry, and the last has a loss that is never finite.
    starts, centres = (
        np.array([np.eye(2), [[1, -1], [2, 3]], np.eye(2)]),
        np.array([2.0, 1.5, np.nan]),
    )
    batch = jax.jit(jax.vmap(run))(starts, centres)
    assert (repr(batch), batch.skipped.tolist()) == ("Tuning(40 steps, batch of 3)", [0, 0, 40])
    assert np.isnan(batch.weights[2]).all()
    more = jax.vmap(lambda s, c, earlier: run(s, c, resume=earlier))(starts, centres, batch)
    for i in range(2):
        alone = run(starts[i], centres[i], steps=80)
        for got, expected in (
            (more.weights, alone.weights),
            (more.losses, alone.losses),
            (more.aux, alone.aux),
        ):
            assert_allclose(got[i], expected, rtol=1e-9)

    def stop(step, weights, loss):
        return weights[1, 1] > 1.2 and step >= 2

    stopped = jax.vmap(lambda s, c: run(s, c, callback=stop))(starts[:2], centres[:2])
    for i in range(2):
        alone = run(starts[i], centres[i], callback=stop)
        assert_allclose(stopped.weights[i], alone.weights, rtol=1e-9)
        assert np.isfinite(stopped.losses[i]).sum() == len(alone.losses) < 40
    with pytest.raises(Exception, match="weights must be finite and positive"):
        jax.vmap(lambda s: run(s, 1.0, constraints="positive").weights)(starts).block_until_ready()


@pytest.mark.parametrize(
    "wrap", [lambda layer: layer, jlqgp.state_dependent], ids=["bare", "wrapped"]
)
def test_the_weights_of_a_network_may_change_sign(wrap):
    start = wrap(eqx.nn.Linear(3, 3, key=KEY))
    target = jax.tree.map(lambda x: -x, start)
    result = jlqgp.tune(eqx.Partial(distance, target), start, key=KEY)
    assert distance(target, result.weights, None) < 1e-8


@pytest.mark.filterwarnings("error")
def test_only_a_weight_that_is_pressed_against_zero_is_warned_of():
    def run(target, noise=0.0, **options):
        def loss(target, noise, weights, key):
            return (weights["gain"] - target + noise * jax.random.normal(key)) ** 2

        return jlqgp.tune(
            eqx.Partial(loss, np.array(target), np.array(noise)), {"gain": 1.0}, key=KEY, **options
        )

    for noise, steps in ((0.0, 40), (0.0, 300), (0.3, 300)):
        with pytest.warns(UserWarning, match=r"weights\['gain'\].*pressed against 0.*\"free\""):
            run(-0.5, noise, steps=steps)
        for target in (0.001, 0.05, 0.25, 3.0):
            run(target, noise, steps=steps)
    run(-0.5, constraints="positive")


def test_a_matrix_that_is_pressed_to_stay_definite_is_warned_of():
    def run(target):
        loss = eqx.Partial(lambda target, K, key: ((K - target) ** 2).sum(), np.array(target))
        return jlqgp.tune(loss, np.eye(2), key=KEY)

    with pytest.warns(UserWarning, match="eigenvalue.*pressed against 0"):
        run([[1.0, 2.0], [0.5, 1.0]])
    assert_allclose(run([[1.0, 0.9], [0.9, 1.0]]).weights[0], [1, 0.9], atol=0.01)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_bar_is_drawn_on_a_terminal_alone(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    tuned(30, progress=True)
    jlqgp.map_batch(lambda x: x, range(7), chunk=2, progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert ("30/30" in err and "7/7" in err) if is_terminal else err == ""
