"""Optax's optimisers, against a plain Optax loop."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from optax import contrib

import jlqgp
from tests.support import compilations

KEY = jax.random.key(0)
STEPS = 12
USUAL = "value", "grad", "value_fn"


def clip_to(low, high):
    return optax.stateless(
        lambda updates, params: jax.tree.map(
            lambda u, p: jnp.clip(p + u, low, high) - p, updates, params
        )
    )


def nonnegative_adam():
    return optax.chain(optax.adam(0.3), optax.keep_params_nonnegative())


OPTIMIZERS = {
    "adamw": lambda: optax.adamw(0.1, weight_decay=1.0),
    "adafactor": lambda: optax.adafactor(0.05),
    "fromage": lambda: optax.fromage(0.05),
    "nonnegative": nonnegative_adam,
    "lamb": lambda: optax.lamb(0.05),
    "lars": lambda: optax.lars(5.0, weight_decay=0.1),
    "bounds": lambda: optax.chain(optax.sgd(0.05), clip_to(0.4, 4.0)),
    "polyak_sgd": optax.polyak_sgd,
    "plateau": lambda: optax.chain(optax.adam(1.0), contrib.reduce_on_plateau(0.5, patience=1)),
    "lbfgs": optax.lbfgs,
    "backtracking": lambda: optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(9)),
    "schedule_free": lambda: contrib.schedule_free_adamw(0.1, weight_decay=0.5),
    "sophia": lambda: contrib.sophia(0.1, weight_decay=0.5),
    "sam": lambda: contrib.sam(optax.sgd(0.05), optax.sgd(0.02), opaque_mode=True),
}
EXTRAS = {"sophia": ["obj_fn"], "sam": ["grad_fn"]}


def valley(weights, key):
    a, b = weights["a"], weights["b"]
    tilt = 0.1 * jax.random.normal(key, dtype=a.dtype)
    return (a - 2 - tilt) ** 2 + jnp.sum(jnp.sqrt(1 + (b + 0.3 * a) ** 2)) + jnp.sum(b**2) / 4


def run_plain_loop(optimizer, weights, extras):
    @jax.jit
    def step(weights, state, key):
        def loss(weights):
            return valley(weights, key)

        value, grad = jax.value_and_grad(loss)(weights)
        known = {"value": value, "grad": grad, "value_fn": loss, "obj_fn": loss}
        known["grad_fn"] = lambda weights, _: jax.grad(loss)(weights)
        updates, state = optax.with_extra_args_support(optimizer).update(
            grad, state, weights, **{name: known[name] for name in extras}
        )
        return optax.apply_updates(weights, updates), state

    state = optimizer.init(weights)
    for i in range(STEPS):
        yield weights
        weights, state = step(weights, state, jax.random.fold_in(KEY, i))


@pytest.mark.parametrize(
    ("name", "double"),
    [
        pytest.param(name, double, marks=() if name == "adamw" else pytest.mark.slow)
        for name in OPTIMIZERS
        for double in (False, True)
    ],
)
def test_free_weights_take_the_steps_of_a_plain_loop(name, double):
    with jax.enable_x64(double):
        start = {"a": jnp.array(5.0, float), "b": jnp.array([[1.0, 0.2], [0.2, 3.0]])}
        optimizer = OPTIMIZERS[name]()
        tuned = jlqgp.tune(
            lambda weights, key: (valley(weights, key), weights),
            start,
            key=KEY,
            optimizer=optimizer,
            steps=STEPS,
            constraints="free",
            has_aux=True,
        )
        plain = list(run_plain_loop(optimizer, start, EXTRAS.get(name, USUAL)))
    assert abs(plain[-1]["a"] - 5) > 0.1
    for field in start:
        expected = [weights[field] for weights in plain]
        assert_allclose(tuned.aux[field], expected, rtol=0, atol=1e-11 if double else 2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [optax.adafactor(0.02), optax.fromage(0.02), nonnegative_adam(), contrib.cocob()],
    ids=["adafactor", "fromage", "nonnegative", "cocob"],
)
def test_positive_weights_reach_the_minimum_in_any_units(optimizer):
    def loss(weights, key):
        return (weights["w"] / weights["unit"] - 2) ** 2

    for unit in (1e-4, 1e4):
        start = {"w": np.array(5 * unit), "unit": np.array(unit)}
        kinds = {"w": "auto", "unit": "fixed"}
        tuned = jlqgp.tune(loss, start, key=KEY, optimizer=optimizer, constraints=kinds)
        assert_allclose(tuned.weights["w"], 2 * unit, rtol=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*pressed against 0")
def test_weight_decay_shrinks_every_kind_of_weight_by_the_same_share():
    def run(steps):
        # One step down a slope turns the matrix, and after it only the decay acts.
        push = optax.scale_by_schedule(lambda count: jnp.where(count == 0, 1.0, 0.0))
        optimizer = optax.chain(push, optax.add_decayed_weights(1.0), optax.scale(-0.002))
        start = [np.array([3e3, -2.0]), np.array([[2.0, 0.5], [0.5, 1.0]])]
        return jlqgp.tune(
            lambda w, key: 1000 * w[1][0, 1], start, key=KEY, optimizer=optimizer, steps=steps
        ).weights

    before, after = run(1), run(501)
    assert before[1][0, 1] < -0.3
    for old, new in zip(before, after, strict=True):
        assert_allclose(new, old * 0.998**500, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "part"),
    [("lars", "Trace"), ("bounds", "chain"), ("schedule_free", "ScheduleFree")],
)
def test_what_needs_the_values_of_positive_weights_is_refused(name, part):
    def run(start):
        return jlqgp.tune(valley, start, key=KEY, optimizer=OPTIMIZERS[name]()).weights

    message = rf"optimizer .*{part}.*weights\['b'\] is kept positive.*constraints=\"free\""
    start = {"a": np.array(-1.0), "b": np.ones(2)}
    with pytest.raises(ValueError, match=message):
        run(start)
    with pytest.raises(Exception, match=message):
        jax.block_until_ready(jax.jit(run)(start))


def needs_batch(updates, state, params=None, *, batch, **extras):
    return updates, state


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (optax.adam, r"must be an Optax optimiser, such as optax.adam\(0.05\)"),
        (optax.lookahead(optax.sgd(0.1), 5, 0.5), "optimizer lookahead.* cannot be served"),
        (contrib.dpsgd(0.1, 1.0, 0.1, 0), "DifferentiallyPrivate.* cannot be served"),
        (
            optax.GradientTransformationExtraArgs(optax.identity().init, needs_batch),
            "optimizer needs_batch.* cannot be served.*'batch'",
        ),
    ],
    ids=["not called", "lookahead", "dpsgd", "unknown argument"],
)
def test_what_cannot_be_served_is_refused_by_name(optimizer, message):
    with pytest.raises(ValueError, match=message):
        jlqgp.tune(
            lambda w, key: w.sum(), np.ones(3), key=KEY, optimizer=optimizer, constraints="free"
        )


@pytest.mark.slow
def test_the_trial_does_not_compile_again_and_takes_a_traced_learning_rate():
    def run(start, rate=0.05):
        optimizer = optax.adamw(rate)
        return jlqgp.tune(lambda w, key: (w - 2) ** 2, start, key=KEY, optimizer=optimizer).weights

    alone = run(5.0)
    with compilations() as seen:
        run(3.0)
    assert not seen
    assert_allclose(jax.vmap(lambda rate: run(5.0, rate))(np.array([0.05, 0.0])), [alone, 5])
