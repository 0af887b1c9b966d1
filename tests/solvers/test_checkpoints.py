"""The loop behind the rounds of a filter and a regulator, against the chain rule by hand."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jlqgp._solvers.checkpoints import repeat_while


def test_gradients_however_often_the_checkpoints_are_thinned():
    def run(rate, start, rounds):
        def turn(carry):
            count, x = carry
            return count + 1, x + rate * jnp.sin(x + count)

        return repeat_while(lambda carry: carry[0] < rounds, turn, (jnp.array(0), start))[1]

    x, slopes, expected = 0.3, np.array([0.0, 1.0]), []
    for count in range(70):
        expected.append(slopes)
        slopes = slopes * (1 + 0.2 * np.cos(x + count)) + [np.sin(x + count), 0]
        x += 0.2 * np.sin(x + count)
    found = jax.jit(jax.vmap(jax.grad(run, (0, 1)), (None, None, 0)))(0.2, 0.3, np.arange(70))
    assert_allclose(np.transpose(found), expected, rtol=1e-10)


def test_second_derivatives_through_rounds_that_have_a_reverse_rule():
    @jax.custom_vjp
    def square(x):
        return x * x

    square.defvjp(lambda x: (x * x, x), lambda x, cotangent: (2 * x * cotangent,))

    def eighth_power(x):
        start = jnp.array(0), x
        return repeat_while(lambda c: c[0] < 3, lambda c: (c[0] + 1, square(c[1])), start)[1]

    assert_allclose(jax.jit(jax.hessian(eighth_power))(1.1), 56 * 1.1**6)
