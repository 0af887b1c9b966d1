"""The same work on any devices. As a program, it prints its results on four simulated ones."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jlqgp
from jlqgp import production
from tests.production.plants import example
from tests.support import compilations, scalar

Q = np.linspace(0.5, 4, 7)  # No number of devices divides this batch, nor those of paths.


def batch(q, r, devices):
    problems = jax.vmap(lambda q: scalar(Q2=q, R2=r))(q)
    # So little memory that members are solved again on the way back.
    options = {"ts": [0.0], "throw": False, "memory": 20_000, "devices": devices}
    return jlqgp.solve_batch(problems, **options).S(0.0).ravel()


@functools.cache
def batch_gradient(devices):
    return jax.jit(jax.grad(lambda q, r: jnp.sum(Q * batch(q, r, devices)), (0, 1)))


def on_the_line(devices):
    plant, options = example("one-stage"), {"key": jax.random.key(0), "devices": devices}

    def cost(stock):
        policy = production.HedgingPolicy(stock)
        return production.expected_cost(plant, policy, paths=1301, **options)

    paths = production.simulate(plant, production.HedgingPolicy([40.0]), paths=40_001, **options)
    value, slope = jax.jit(jax.value_and_grad(cost))(np.array([40.0]))
    return {"line": paths.cost, "line's mean": value, "line's gradient": slope}


def of_a_diffusion(devices):
    def costs(gain):
        options = {"key": jax.random.key(0), "paths": 1301, "steps": 10, "devices": devices}
        policy = jax.tree_util.Partial(lambda gain, t, x: -gain * x, gain)
        cost = jlqgp.simulate(scalar(G=1.0), policy, 1.0, throw=False, **options).cost
        return cost.mean(), cost

    return dict(
        zip(("paths' gradient", "paths"), jax.jit(jax.grad(costs, has_aux=True))(0.5), strict=True)
    )


def results(devices, diffusion=True):
    by_q, by_r = batch_gradient(devices)(Q, 1.5)
    found = {"batch": batch(Q, 1.5, devices), "by q": by_q, "by r": by_r} | on_the_line(devices)
    found |= of_a_diffusion(devices) if diffusion else {}
    return {name: np.asarray(x).tolist() for name, x in found.items()}


def spread_loss(w, key):
    return jlqgp.map_batch(lambda q: (w - q) ** 2, Q, chunk=1).mean()


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    every = tuple(jax.devices())
    gradient = batch_gradient(every)
    facts = {
        "devices": len(gradient(Q, 1.5)[0].devices()),
        "by default": len(jax.grad(lambda w: spread_loss(w, None))(jnp.ones(1)).devices()),
        "callbacks": "callback"
        in jax.export.export(gradient, platforms=["cuda"])(Q, 1.5).mlir_module(),
    }
    with compilations() as seen:
        tuned = jlqgp.tune(
            spread_loss,
            np.ones(1),
            key=jax.random.key(0),
            optimizer=optax.sgd(0.25),  # which halves the distance to the minimum in each step
            constraints="free",
            steps=40,
            progress=lambda *_: seen.append("block"),
        )
    facts["compiles again"] = seen[seen.index("block") + 1] != "block"
    facts["tuned"] = float(tuned.weights[0])
    print(json.dumps([results(every), facts]))
