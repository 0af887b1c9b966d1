"""Problems for the tests, and checks that share no code with the library."""

import contextlib
import json
from pathlib import Path

import jax
import numpy as np
from scipy.integrate import solve_ivp

import jlqgp

ROOT = Path(__file__).parents[1]
REFERENCE_DATA = ROOT.parent / "shared" / "reference"  # outside data, which may be missing
KINDS = {
    "state_jumps": jlqgp.StateJump,
    "control_jumps": jlqgp.ControlJump,
    "additive_jumps": jlqgp.AdditiveJump,
}
AMPLITUDES = ("state", "control", "additive")
COSTS = ("Q2", "R2", "C2", "Q1", "R1", "C0", "Sf", "Df", "Ef")
REFERENCE = json.loads((Path(__file__).parent / "lqgp.json").read_text())
X0 = np.array([1.0, -0.5])


def build(data, **changes):
    """A problem from a dictionary of coefficients, whose jumps are lists of dictionaries."""
    data = data | changes
    jumps = [kind(**jump) for name, kind in KINDS.items() for jump in data.get(name, ())]
    jumps += [jlqgp.AffineJump(**jump) for jump in data.get("affine_jumps", ())]
    noises = [jlqgp.AffineNoise(**noise) for noise in data.get("noises", ())]
    dynamics = jlqgp.Dynamics(data["A"], data["B"], data.get("C"), data.get("G"), jumps, noises)
    make = jlqgp.Cost.tracking if "x_ref" in data else jlqgp.Cost
    cost = make(**{k: data[k] for k in (*COSTS, "x_ref", "u_ref", "discount") if k in data})
    return jlqgp.Problem(dynamics, cost, data["tf"], data.get("t0", 0.0))


def scalar(A=0.0, B=1.0, Q2=1.0, R2=1.0, Sf=0.0, tf=1.0, **more):
    return build({"A": A, "B": B, "Q2": Q2, "R2": R2, "Sf": Sf, "tf": tf} | more)


def random_data(seed, m=2, n=2):
    """Every coefficient, and two channels of each kind of jump."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        return rng.normal(size=shape)

    def definite(k):
        root = normal(k, k)
        return root @ root.T / k + 0.5 * np.eye(k)

    def channels(*shape):
        H, rate = 0.3 * normal(2, *shape), rng.uniform(0.5, 1.5, 2)
        return [
            {"H": H, "rate": rate, "mean": 0.6 * normal(2), "variance": rng.uniform(0.1, 0.3, 2)}
        ]

    return {
        "A": 0.5 * normal(m, m), "B": normal(m, n), "C": normal(m), "G": 0.3 * normal(m, 2),
        "state_jumps": channels(m, m), "control_jumps": channels(m, n),
        "additive_jumps": channels(m),
        "Q2": definite(m), "R2": definite(n), "C2": 0.3 * normal(m, n),
        "Q1": normal(m), "R1": normal(n), "C0": normal(),
        "Sf": definite(m), "Df": normal(m), "Ef": normal(),
        "t0": np.array(0.25), "tf": np.array(1.75),
    }  # fmt: skip


def affine_data(seed, m=2, n=2):
    """`random_data` with a discount, and affine jumps and noises for its plain jumps."""
    data, rng = random_data(seed, m, n), np.random.default_rng([seed, 1])
    sizes = {name: data.pop(kind)[0] for name, kind in zip(AMPLITUDES, KINDS, strict=True)}
    jump = sizes["state"] | {name: size["H"] for name, size in sizes.items()}
    del jump["H"]

    def noise(*names):
        return {name: 0.3 * rng.normal(size=jump[name].shape[1:]) for name in names}

    noises = [noise(*AMPLITUDES), noise("state", "additive"), noise("additive")]
    return data | {"affine_jumps": [jump], "noises": noises, "discount": np.array(0.3)}


def aligned(values):
    """A NumPy array on a 64-byte boundary, whose memory JAX shares unless it is copied."""
    values = np.asarray(values, float)
    raw = np.empty(values.nbytes + 64, np.uint8)
    array = raw[-raw.ctypes.data % 64 :][: values.nbytes].view(float).reshape(values.shape)
    array[...] = values
    return array


def forward_moments(data, control, x0, x_ref=None, u_ref=None):
    """Mean, covariance and cost at tf under an affine control, by SciPy from Itô's formula."""
    m, n = data["B"].shape
    x_ref, u_ref = x_ref or (lambda t: np.zeros(m)), u_ref or (lambda t: np.zeros(n))

    def about(second, mean, centre):
        return second - np.outer(mean, centre) - np.outer(centre, mean) + np.outer(centre, centre)

    def slope(t, y):
        M = y[:-1].reshape(m + 1, m + 1)  # E[z zᵀ] for z = (x, 1)
        u = np.asarray(control(t, np.vstack([np.eye(m), np.zeros(m)])))
        U, X, one = np.column_stack([*(u[:-1] - u[-1]), u[-1]]), np.eye(m, m + 1), np.eye(m + 1)[m]
        F = X.T @ (data["A"] @ X + data["B"] @ U + np.outer(data["C"], one))
        dM = F @ M + M @ F.T + X.T @ data["G"] @ data["G"].T @ X
        for name, argument in zip(KINDS, (X, U, one[None]), strict=True):
            for jump in data[name]:
                for H, rate, mean, variance in zip(*jump.values(), strict=True):
                    J = X.T @ H.reshape(m, -1) @ argument
                    dM += rate * (mean * (J @ M + M @ J.T) + (variance + mean**2) * J @ M @ J.T)
        X, U = X - np.outer(x_ref(t), one), U - np.outer(u_ref(t), one)
        form = X.T @ data["Q2"] @ X + U.T @ data["R2"] @ U + X.T @ data["C2"] @ U
        linear = data["Q1"] @ X + data["R1"] @ U
        return np.append(dM, np.sum(form * M) / 2 + linear @ M[m] + data["C0"])

    z, span = np.append(x0, 1), (float(data["t0"]), float(data["tf"]))
    y = solve_ivp(slope, span, np.append(np.outer(z, z), 0), "DOP853", rtol=1e-11, atol=1e-13).y
    M, end = y[:-1, -1].reshape(m + 1, m + 1), x_ref(span[1])
    mean, second = M[:m, m], M[:m, :m]
    final = np.sum(data["Sf"] * about(second, mean, end)) / 2 + data["Df"] @ (mean - end)
    return mean, about(second, mean, mean), y[-1, -1] + final + data["Ef"]


def differences(f, tree, step=1e-5):
    """The gradient of f by central differences, entry by entry."""
    leaves, structure = jax.tree.flatten(jax.tree.map(lambda x: np.array(x, float), tree))
    gradient = [np.zeros_like(leaf) for leaf in leaves]
    for leaf, slopes in zip(leaves, gradient, strict=True):
        for index in np.ndindex(leaf.shape):
            centre, values = leaf[index], []
            for sign in (1, -1):
                leaf[index] = centre + sign * step
                values.append(float(f(structure.unflatten([x.copy() for x in leaves]))))
            leaf[index] = centre
            slopes[index] = (values[0] - values[1]) / (2 * step)
    return structure.unflatten(gradient)


def assert_gradients(got, expected, tolerance=1e-5):
    """Each leaf is judged against its own size."""
    for (path, a), b in zip(jax.tree.leaves_with_path(got), jax.tree.leaves(expected), strict=True):
        limit = tolerance * np.abs(b).max(initial=0) + 1e-9
        np.testing.assert_allclose(a, b, rtol=0, atol=limit, err_msg=jax.tree_util.keystr(path))


def relative(got, expected):
    return np.linalg.norm(np.asarray(got) - expected) / np.linalg.norm(expected)


def assert_mean(samples, expected):
    """Within four standard errors, entry by entry."""
    samples = np.asarray(samples)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    np.testing.assert_array_less(np.abs(samples.mean(axis=0) - expected), 4 * error)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_slopes(f, tree, tolerance=1e-5, step=1e-4):
    """The gradient of f against a central difference along a random direction in each leaf."""
    gradient, rng = jax.jit(jax.grad(f))(tree), np.random.default_rng(0)
    (leaves, structure), f = jax.tree.flatten(tree), jax.jit(f)
    for i, (path, slopes) in enumerate(jax.tree.leaves_with_path(gradient)):
        direction = rng.uniform(0.5, 1, slopes.shape) * np.sign(slopes + 1e-300)
        ahead, behind = (
            f(
                structure.unflatten(
                    [*leaves[:i], np.asarray(leaves[i] + h * direction), *leaves[i + 1 :]]
                )
            )
            for h in (step, -step)
        )
        got, name = np.sum(slopes * direction), jax.tree_util.keystr(path)
        np.testing.assert_allclose(
            got, (ahead - behind) / (2 * step), tolerance, 1e-9, err_msg=name
        )


def assert_estimates(paths, exact):
    """Within four standard errors, which are small enough to tell a fault."""
    assert abs(paths.expected_cost - exact) < 4 * paths.standard_error < 0.05 * abs(exact)
