import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

from jlqgp._backend.tape import Lookup, Round, TapedState, taped_loop


def advance(x, rate, row):
    return x + 0.01 * jnp.sin(rate * x + row)


def score(x, total, results):
    return jnp.sum(x**2) + total + jnp.sum(results * jnp.arange(3.0)[:, None])


def by_tape(inputs, rounds):
    """The sum over runs, which take so many `rounds`. Run k starts from (k + 1) x0."""
    x0, rate, table = inputs
    count = len(rounds)

    def body(own_rounds, carry, rows):
        i, x, _ = carry
        is_on = i < own_rounds
        new = jnp.where(is_on, advance(x, rate, rows[0]), x)
        following = i + is_on, new, i + 1 < own_rounds
        return Round(following, is_on * new.sum(), (i % 3, is_on * new), is_on)

    none = jnp.zeros(count, jnp.int32)
    carry = none, x0 * jnp.arange(1, count + 1)[:, None], rounds > 0
    starts = TapedState(carry, jnp.zeros(count), jnp.zeros((count, 3, 2)), none)
    lookup = Lookup(table, lambda carry: [carry[0] % 5])
    end = taped_loop(lambda carry: carry[2], body, jnp.add, starts, rounds, lookup, checkpoints=3)
    return jax.vmap(score)(end.carry[1], end.totals, end.results).sum(), end.notes


def by_scan(inputs, rounds, most=400):
    x0, rate, table = inputs

    def body(carry, i):
        (x, total, results), is_on = carry, i < rounds
        new = jnp.where(is_on, advance(x, rate, table[i % 5]), x)
        return (new, total + is_on * new.sum(), results.at[i % 3].add(is_on * new)), None

    return score(*jax.lax.scan(body, (x0, 0.0, jnp.zeros((3, 2))), jnp.arange(most))[0])


INPUTS = jnp.array([0.3, -0.2]), jnp.array(1.5), jnp.cos(jnp.arange(10.0)).reshape(5, 2)
taped, scanned = jax.jit(jax.grad(by_tape, has_aux=True)), jax.jit(jax.grad(by_scan))
scan = jax.jit(by_scan)


# The tape holds every round, then every few, and at last fewer than its ring can bridge.
@pytest.mark.parametrize("rounds", [0, 1, 2, 3, 4, 6, 7, 47, 96, 97, 193, 400])
def test_gradients_against_a_scan(rounds):
    gradient, counted = taped(INPUTS, jnp.array([rounds]))
    assert counted == rounds
    for got, expected in zip(gradient, scanned(INPUTS, rounds), strict=True):
        assert_allclose(got, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("rounds", [(2, 0, 3), (97, 3, 47), (0, 400, 6)])
def test_runs_that_share_a_tape_against_a_scan_for_each(rounds):
    def by_scans(inputs):
        return sum(scan((k * inputs[0], *inputs[1:]), n) for k, n in enumerate(rounds, 1))

    gradient, counted = taped(INPUTS, jnp.array(rounds))
    assert tuple(counted) == rounds
    for got, expected in zip(gradient, jax.grad(by_scans)(INPUTS), strict=True):
        assert_allclose(got, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.slow
def test_members_of_a_batch_may_differ_in_length_and_there_is_a_hessian():
    def of_rate(loop):
        return lambda rate, rounds: loop((INPUTS[0], rate, INPUTS[2]), rounds)

    rounds = jnp.array([0, 5, 120])
    got, expected = (
        jax.jit(jax.vmap(jax.hessian(of_rate(loop)), (None, 0)))(1.5, rounds)
        for loop in (lambda inputs, n: by_tape(inputs, n[None])[0], by_scan)
    )
    assert_allclose(got, expected, rtol=1e-9)
