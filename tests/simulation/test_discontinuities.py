"""Gradients across steps in the user's functions, against a grid and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm
from numpy.testing import assert_allclose, assert_array_less

import jlqgp
from jlqgp import state_dependent
from jlqgp._simulation.companions import Companions
from tests.support import scalar

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
TF = 1.5
# What may step. Each has one value below an edge, and above it that value plus a height.
KINDS = ("A", "B", "C", "Q2", "R2", "C0", "Ef", "discount", "rate", "H", "policy", "upper")


def draw_problem(seed):
    """The values below the edges, their heights, and the edges."""
    rng = np.random.default_rng(seed)
    usual = np.array([-0.3, 1.0, 0.2, 1.0, 0.5, 0.0, 0.0, 0.2, 0.8, 0.4, 0.3, 0.8])
    heights = np.array([-0.5, 0.5, -0.6, 1.0, 0.5, 1.5, 1.0, 0.4, 0.8, 0.2, -0.7, -0.5])
    # Where two edges meet, the cost has a corner, which the grid's differences must not span.
    edges = np.append(rng.permutation(np.linspace(-0.1, 0.9, len(KINDS) - 1)), -0.4)
    edges += rng.uniform(-0.02, 0.02, len(KINDS))
    below, heights = (x * rng.uniform(0.8, 1.2, len(KINDS)) for x in (usual, heights))
    # Each problem has three steps, and four problems in a row have every kind.
    order = np.random.default_rng(seed // 4).permutation(len(KINDS))
    heights *= order % 4 == seed % 4
    return below, {"height": heights, "edge": edges, "gain": np.array(1.0), "x0": np.array(0.3)}


def by_simulation(below, p, key, paths=2400):
    def stepping(name):
        i = KINDS.index(name)
        return lambda t, x: below[i] + jnp.where(x[0] > p["edge"][i], p["height"][i], 0)

    c = {name: state_dependent(stepping(name)) for name in KINDS}
    jump = jlqgp.AdditiveJump(c["H"], c["rate"])
    dynamics = jlqgp.Dynamics(c["A"], c["B"], c["C"], 0.6, [jump])
    cost = jlqgp.Cost(**{name: c[name] for name in ("Q2", "R2", "C0", "Ef", "discount")})
    return jlqgp.simulate(
        jlqgp.Problem(dynamics, cost, TF),
        lambda t, x: stepping("policy")(t, x) - p["gain"] * x,
        p["x0"],
        key=key,
        paths=paths,
        dt=0.01,
        bounds=(None, c["upper"]),
    ).expected_cost


def by_grid(below, p, cells=600, within=16):
    """The backward equation by central differences, with each cell's mean of every term."""
    x, dx = np.linspace(-3.5, 4.5, cells, retstep=True)
    fine = x[:, None] + dx * ((np.arange(within) + 0.5) / within - 0.5)
    share = np.clip((fine[..., None] - p["edge"]) / (dx / within) + 0.5, 0, 1)
    c = dict(zip(KINDS, np.moveaxis(below + share * p["height"], -1, 0), strict=True))
    u = np.minimum(c["policy"] - p["gain"] * fine, c["upper"])
    drift = np.mean(c["A"] * fine + c["B"] * u + c["C"], axis=1)
    running = np.mean((c["Q2"] * fine**2 + c["R2"] * u**2) / 2 + c["C0"], axis=1)
    up, down = np.eye(cells, k=1), np.eye(cells, k=-1)
    L = 0.6**2 / 2 * (up + down) / dx**2 + drift[:, None] * (up - down) / (2 * dx)
    landing = np.clip((fine + c["H"] - x[0]) / dx, 0, cells - 1.001)
    rows, left = np.arange(cells)[:, None], landing.astype(int)
    for column, part in ((left, 1 + left - landing), (left + 1, landing - left)):
        np.add.at(L, (rows, column), c["rate"] * part / within)
    L -= np.diag(L.sum(axis=1) + c["discount"].mean(axis=1))
    # Implicit steps, whose error of first order is removed by Richardson's extrapolation.
    values = []
    for steps in (60, 120):
        factors, v = scipy.linalg.lu_factor(np.eye(cells) - TF / steps * L), c["Ef"].mean(axis=1)
        for _ in range(steps):
            v = scipy.linalg.lu_solve(factors, v + TF / steps * running)
        values.append(np.interp(p["x0"], x, v))
    return 2 * values[1] - values[0]


def slopes_by_grid(below, p):
    """The slopes for the heights and places of the steps, the gain and x0, and which those are."""
    flat, unflatten = ravel_pytree(p)
    is_step = p["height"] != 0
    wanted = np.flatnonzero(ravel_pytree(p | {"edge": is_step, "height": is_step})[0])
    moves = 0.01 * np.eye(len(flat))[wanted]
    ahead, behind = (
        np.array([by_grid(below, jax.device_get(unflatten(flat + move))) for move in each])
        for each in (moves, -moves)
    )
    return (ahead - behind) / 0.02, wanted


def assert_close(samples, expected):
    """Within 5%, or else four standard errors."""
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    allowed = np.maximum(0.05 * np.abs(expected), 4 * error)
    assert_array_less(np.abs(samples.mean(axis=0) - expected), allowed + 1e-12)


def sampled(gradient, *arguments, keys=16):
    flat = (jax.tree.leaves(gradient(*arguments, key)) for key in jax.random.split(KEY, keys))
    return np.array([np.hstack(leaves) for leaves in flat])


random_gradient = jax.jit(jax.grad(by_simulation, argnums=1))


@pytest.mark.parametrize("seed", range(8))
def test_steps_in_every_coefficient_with_their_heights_and_places(seed):
    expected, wanted = slopes_by_grid(*draw_problem(seed))
    with jax.enable_x64(seed < 4):
        slopes = sampled(random_gradient, *draw_problem(seed), keys=12)
    assert_close(slopes[:, wanted], expected)


def test_a_fine_and_a_thermostat():
    # The figures are those of the backward equation on a grid.
    def fined(gain, key):
        fine = state_dependent(lambda t, x: jnp.where(x[0] > 1, 5.0, 0.0))
        problem = scalar(Q2=0.0, C0=fine, G=1.0, tf=2.0)
        return jlqgp.simulate(problem, lambda t, x: -gain * x, 0.0, key=key).expected_cost

    def heated(p, key):
        def thermostat(t, x):
            return jnp.where(x > p[0], -p[1], p[1])

        problem = scalar(G=0.5, R2=0.01, tf=3.0)
        return jlqgp.simulate(problem, thermostat, 1.0, key=key).expected_cost

    assert_close(sampled(jax.jit(jax.grad(fined)), 0.5, keys=64), -0.444)
    assert_close(sampled(jax.jit(jax.grad(heated)), jnp.array([0.5, 1.0])), [1.19, -0.22])


def final_law(gain):
    """The mean and the deviation at t = 2 of dx = −gain x dt + dW, from 1."""
    return jnp.exp(-2 * gain), jnp.sqrt((1 - jnp.exp(-4 * gain)) / (2 * gain))


def chance_above(gain, level):
    mean, deviation = final_law(gain)
    return norm.cdf((mean - level) / deviation)


def above_or_not(way, x, a):
    """One of many ways to write the same step. The last has two switches at one place."""
    ways = [
        lambda: x > a,
        lambda: 1 - (x <= a),
        lambda: (1 + jnp.sign(x - a)) / 2,
        lambda: jnp.heaviside(x - a, 0.5),
        lambda: jnp.clip(jnp.ceil(x - a), 0, 1),
        lambda: jnp.clip(jnp.round(x - a + 0.5), 0, 1),
        lambda: jnp.clip((x - a + 7).astype(int) - 6, 0, 1),
        lambda: jnp.clip((x - a) // 9 + 1, 0, 1),
        lambda: ((x - a) % 9 - (x - a) - 9) / -9,
        lambda: jnp.argmax(jnp.stack([a + 0 * x, x, x - 1]), axis=0),
        lambda: jnp.searchsorted(jnp.stack([a, a + 99]), x),
        lambda: jax.vmap(lambda x: jax.lax.cond(x > a, lambda: 1.0, lambda: 0.0))(x),
        lambda: jnp.where(jnp.sign(x - a) > 0, 1, 0),
        lambda: (x > a) & (2 * x >= 2 * a),
    ]
    return ways[way]().astype(float)


@pytest.mark.parametrize("way", range(14))
def test_each_way_to_write_a_step_in_the_function_of_expect(way):
    noise = jax.random.normal(KEY, (400_000, 1))

    def chance(p):
        mean, deviation = final_law(p[0])
        values = {"cost": jnp.zeros(len(noise)), "final": mean + deviation * noise}
        paths = jlqgp.Paths(values, Companions(None), None, jnp.int32(0))
        return paths.expect(lambda paths: above_or_not(way, paths.final[:, 0], p[1]))

    p = jnp.array([1.0, 0.5])
    # A thirtieth of the paths lie within the kernel, so the standard error is about 1%.
    assert_allclose(
        jax.jit(jax.grad(chance))(p), jax.grad(lambda p: chance_above(*p))(p), rtol=0.05
    )


def test_a_step_in_the_function_of_expect_and_in_the_saved_control():
    def means(p, key):
        def policy(t, x):
            return jnp.append(-p[0] * x, x > p[1])

        problem = jlqgp.Problem(jlqgp.Dynamics(0.0, [[1, 0]], G=1.0), jlqgp.Cost(R2=np.eye(2)), 2.0)
        paths = jlqgp.simulate(problem, policy, 1.0, key=key, dt=0.02, ts=[2.0], paths=4800)
        return jnp.stack([paths.expect(lambda x: x.final[:, 0] > p[1]), paths.u[:, 0, 1].mean()])

    p = jnp.array([1.0, 1.0])
    expected = jax.grad(lambda p: chance_above(*p))(p)
    assert_close(
        sampled(jax.jit(lambda *a: jax.jacrev(means)(*a).ravel()), p), np.tile(expected, 2)
    )


def test_a_held_policy_that_steps():
    # The control is read at 0 and at 1. The second reading costs 2 for a unit of time if x > a.
    def cost(p, key):
        def policy(t, x):
            return jnp.where(t < 0.5, p[0], jnp.where(x > p[1], 2.0, 0.0))

        problem = scalar(Q2=0.0, G=1.0, tf=2.0)
        return jlqgp.simulate(problem, policy, 0.0, key=key, hold=1.0, dt=0.25).expected_cost

    p = jnp.array([0.3, 0.8])
    expected = jax.grad(lambda p: p[0] ** 2 / 2 + 2 * norm.cdf(p[0] - p[1]))(p)
    assert_close(sampled(jax.jit(jax.grad(cost)), p, keys=64), expected)


def test_steps_in_the_state_and_in_time_with_no_noise():
    def cost(p):
        def policy(t, x):
            return jnp.where(x > p[0], 3.0, p[1]) * (t < p[2])

        return jlqgp.simulate(
            scalar(Q2=0.0, Df=1.0, tf=2.0), policy, 0.0, key=KEY, dt=0.002, paths=1
        ).expected_cost

    def exact(p):
        slow = p[0] / p[1]
        return slow * (p[1] ** 2 / 2 + p[1]) + (p[2] - slow) * (4.5 + 3)

    p = jnp.array([0.5013, 1.1, 1.5])
    assert_allclose(jax.grad(cost)(p), jax.grad(exact)(p), rtol=0.01)


def test_a_kink_that_is_written_with_where_keeps_the_gradient_of_its_paths():
    def cost(rectified, gain):
        Ef = state_dependent(lambda t, x: rectified(x[0] - 0.5))
        run = functools.partial(jlqgp.simulate, key=KEY, dt=0.05, paths=200)
        return run(scalar(G=1.0, Ef=Ef), lambda t, x: -gain * rectified(x), 0.3).expected_cost

    compared, smooth = (
        jax.grad(functools.partial(cost, rectified))(1.0)
        for rectified in (lambda x: jnp.where(x > 0, x, 0), lambda x: jnp.maximum(x, 0))
    )
    assert_allclose(compared, smooth, rtol=1e-9)


@pytest.mark.parametrize("root", [jnp.sqrt, lambda x: x**0.5])
def test_the_root_of_a_state_that_reaches_zero(root):
    def square(noise, key):
        G = state_dependent(lambda t, x: noise * root(jnp.maximum(x, 0)))
        problem = scalar(A=-1.5, C=0.09, G=G, tf=4.0)
        paths = jlqgp.simulate(problem, lambda t, x: 0.0, 0.05, key=key, dt=0.02, paths=4800)
        return paths.expect(lambda p: p.final[:, 0] ** 2)

    # The variance of the Cox–Ingersoll–Ross process is in proportion to the noise's square.
    decay = np.exp(-6)
    variance = 0.05 / 1.5 * (decay - decay**2) + 0.06 / 3 * (1 - decay) ** 2
    assert_close(sampled(jax.jit(jax.grad(square)), 0.3), 2 * 0.3 * variance)


def in_a_loop(t, x):
    return jax.lax.fori_loop(0, 3, lambda i, total: total + (x > i), 0 * x)


STEP = state_dependent(lambda t, x: jnp.where(x > 0, 1.0, 2.0))
RELAY = jlqgp.DynamicPolicy(lambda t, x, m: m, 0.0, update=lambda t, x, m, u, key: -jnp.sign(x))


@pytest.mark.parametrize(
    ("changes", "policy", "message"),
    [
        ({"G": STEP}, None, "cannot count a step in a noise"),
        ({"noises": [{"control": 0.3}]}, lambda t, x: jnp.sign(x), "a noise multiplies"),
        ({"C": state_dependent(in_a_loop)}, None, "a loop that compares in .*slope_width"),
        ({}, RELAY, "cannot count a step in the policy's update"),
    ],
)
def test_a_step_that_cannot_be_counted_is_refused_in_a_gradient_alone(changes, policy, message):
    def cost(x0):
        options = {"key": KEY, "dt": 0.1, "hold": 0.5 if policy is RELAY else None}
        problem = scalar(**{"G": 1.0} | changes)
        return jlqgp.simulate(problem, policy or (lambda t, x: -x), x0, **options).expected_cost

    jax.eval_shape(cost, 1.0)
    with pytest.raises(TypeError, match=message):
        jax.eval_shape(jax.grad(cost), 1.0)


def test_a_sampler_that_tosses_a_coin_has_a_gradient_for_all_but_the_coin():
    def coin(key, mean, variance):
        return jax.random.bernoulli(key, mean) * 1.0

    def cost(size, chance):
        jump = {"H": size, "rate": 1.0, "mean": chance, "variance": 0.25, "sampler": coin}
        problem = scalar(additive_jumps=[jump])
        return jlqgp.simulate(problem, lambda t, x: -x, 1.0, key=KEY, dt=0.1).expected_cost

    jax.eval_shape(lambda size: jax.grad(cost)(size, 0.5), 1.0)
    with pytest.raises(TypeError, match="cannot count a step in a sampler"):
        jax.eval_shape(jax.grad(cost, 1), 1.0, 0.5)


def test_a_step_in_time_that_is_found_as_a_break_counts_once():
    def cost(p):
        fines = state_dependent(lambda t, x: 2.0 * (t > p[0]) + (x[0] > p[1]))
        problem = scalar(Q2=0.0, C0=fines, C=1.0, tf=2.0)
        return jlqgp.simulate(problem, lambda t, x: 0.0, 0.0, key=KEY, dt=0.01, paths=1).cost[0]

    assert_allclose(jax.grad(cost)(jnp.array([0.733, 1.211])), [-2, -1], atol=0.01)  # one step


def test_the_search_of_a_long_table_is_no_step():
    points = np.linspace(-2, 2, 2000)
    table = jlqgp.interpolated(points, np.sin(points))

    def cost(gain):
        def policy(t, x):
            return -gain * table(x[0])

        return jlqgp.simulate(scalar(C=table), policy, 1.0, key=KEY, dt=0.01, paths=1).cost[0]

    assert_allclose(jax.grad(cost)(1.0), (cost(1.001) - cost(0.999)) / 0.002, rtol=1e-4)


@pytest.mark.parametrize("in_final_cost", [False, True])
def test_far_paths_do_not_widen_the_kernel_of_a_tight_group(in_final_cost):
    fine = jlqgp.state_dependent(lambda t, x: jnp.where(x[0] > 0.1, 1.0, 0.0))
    starts = np.resize([[0.0], [0.0], [20.0]], (48_000, 1))

    def chance(drift):
        crash = {"H": -100.0, "rate": 0.1}
        problem = scalar(C=drift, G=0.1, Q2=0.0, Ef=fine, additive_jumps=[crash])
        paths = jlqgp.simulate(problem, lambda t, x: 0.0, starts, key=KEY, paths=48_000, dt=0.5)
        return paths.expected_cost if in_final_cost else paths.expect(lambda p: p.final[:, 0] > 0.1)

    exact = 2 / 3 * np.exp(-0.1) * jax.scipy.stats.norm.pdf(1.0) / 0.1
    assert_allclose(jax.jit(jax.grad(chance))(0.0), exact, rtol=0.08)  # four standard errors


@pytest.mark.parametrize(
    "is_inside",
    [
        lambda y, w: jnp.abs(y) < w,
        lambda y, w: w**2 >= y**2,
        lambda y, w: 1 - (y * y > w * w),
        lambda y, w: 1 - (w <= abs(y)),
    ],
)
def test_a_band_that_is_narrower_than_the_kernel(is_inside):
    values = {"cost": jnp.zeros(400_000), "final": jax.random.normal(KEY, (400_000, 1))}
    paths = jlqgp.Paths(values, Companions(None), None, jnp.int32(0))
    chance = jax.value_and_grad(lambda w: paths.expect(lambda p: is_inside(p.final[:, 0] - 1, w)))
    density = jax.scipy.stats.norm.pdf(1.0)
    assert_allclose(jax.jit(chance)(0.005), [0.01 * density, 2 * density], rtol=0.1)


@pytest.mark.parametrize(
    "is_inside",
    [lambda x, r: jnp.sum(x**2, axis=1) < r**2, lambda x, r: jnp.linalg.norm(x, axis=1) - r < 0],
)
def test_a_disc_that_is_smaller_than_the_kernel(is_inside):
    @jax.jit
    @jax.grad
    def slope(r, key):
        values = {"cost": jnp.zeros(50_000), "final": jax.random.normal(key, (50_000, 2))}
        paths = jlqgp.Paths(values, Companions(None), None, jnp.int32(0))
        return paths.expect(lambda p: is_inside(p.final, r))

    for r in (0.02, 0.1, 0.3):
        ratios = np.array([slope(r, key) for key in jax.random.split(KEY, 20)])
        ratios /= r * np.exp(-(r**2) / 2)  # Rayleigh's density
        error = ratios.std() / 20**0.5
        assert error < 0.08
        assert abs(ratios.mean() - 1) < 4 * error
