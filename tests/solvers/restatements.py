"""Awkward problems, ways to restate one that change nothing, and its answers by SciPy alone.

A problem is a dictionary of NumPy arrays. It has one channel of each kind, and Q2 and C are
piecewise constant. All have the same shapes, so that they share their compiled code.
"""

import dataclasses
import functools
import itertools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

import jlqgp
from tests.support import KINDS

M, N = 4, 2
JUMPS = dict(zip(KINDS, ((M, M), (M, N), (M,)), strict=True))


def blank():
    data = {"A": (M, M), "B": (M, N), "C": (2, M), "G": (M, 2), "Q2": (2, M, M), "C2": (M, N)}
    data |= {"Q1": (M,), "R1": (N,), "C0": (), "Sf": (M, M), "Df": (M,), "Ef": (), "x0": (M,)}
    data = {name: np.zeros(shape) for name, shape in data.items()}
    for name, shape in JUMPS.items():
        data[name] = {"H": np.zeros((1, *shape)), "rate": np.ones(1)}
        data[name] |= {"mean": np.full(1, 0.5), "variance": np.full(1, 0.25)}
    return data | {"R2": np.eye(N), "t0": 0.0, "tf": 2.0, "breaks": np.array([0.75])}


def dense(rng):
    """Every coefficient is random."""
    data = blank()
    for name in ("B", "C", "G", "Q1", "R1", "C0", "Df", "Ef", "x0"):
        data[name] = rng.normal(size=data[name].shape)
    for name in ("Q2", "R2", "Sf"):
        root = rng.normal(size=data[name].shape)
        data[name] = root @ root.mT / root.shape[-1] + 0.5 * np.eye(root.shape[-1])
    for name in JUMPS:
        data[name]["H"] = 0.2 * rng.normal(size=data[name]["H"].shape)
    return data | {"A": 0.5 * rng.normal(size=(M, M)), "C2": 0.2 * rng.normal(size=(M, N))}


def chain(rng):
    """Integrators in a row with the cost at one end, so most entries start at zero, and slowly."""
    data = blank()
    data["A"] = np.diag(rng.uniform(0.5, 2, M - 1), 1)
    data["B"][-1], data["G"][-1, 0], data["C"][:, -1] = rng.uniform(0.5, 2, N), 0.5, (1, -1)
    data["Q2"][:, 0, 0], data["x0"][0] = rng.uniform(1, 5, 2), 1
    return data


def apart(rng):
    """A slow system and a fast one that have nothing to do with each other."""
    data, fast = blank(), rng.uniform(10, 25)
    data["A"] = block_diag([[0, 1], [-0.1, -0.1]], [[-0.5, fast], [-fast, -0.5]])
    data["B"][1, 0] = data["B"][3, 1] = 1
    data["Q2"][:], data["G"][1, 0], data["G"][3, 1] = np.diag([1, 1, 3, 0.1]), 0.3, 0.3
    data["state_jumps"]["H"][0, 1, 0] = 0.3
    return data | {"x0": rng.normal(size=M), "Q1": rng.normal(size=M)}


def cancelling(rng):
    """State 3 pushes states 0 and 1 alike, and only their difference costs, so its S is zero."""
    data, (a, b) = blank(), rng.uniform(0.5, 2, 2)
    data["A"] = -np.eye(M)
    data["A"][:2, 3], data["A"][0, 2] = (a, b), 1
    data["B"][2, 0], data["B"][0, 1], data["G"][:, 0] = 1, 0.5, 0.3
    difference = np.array([b, -a, 0, 0])
    data["Q2"][0] = data["Sf"] = np.outer(difference, difference)
    return data | {"Df": difference, "x0": rng.normal(size=M)}


FAMILIES = (dense, chain, apart, cancelling)


@dataclasses.dataclass
class Restated:
    """A problem in which x is `state @ x`, u is `control * u`, and time starts at `start`."""

    data: dict
    state: np.ndarray = dataclasses.field(default_factory=lambda: np.eye(M))
    control: np.ndarray = dataclasses.field(default_factory=lambda: np.ones(N))
    cost: float = 1.0
    time: float = 1.0
    start: float = 0.0

    def at(self, t):
        return self.start + self.time * np.asarray(t)

    def problem(self, steady=False):
        """With `steady`, the first piece of each coefficient holds for ever."""
        d, T, V, U = self.data, self.state, self.inverse, np.diag(1 / self.control)
        dt, dJ = self.time, self.cost / self.time

        def pieces(values):
            return values[0] if steady else jlqgp.piecewise(self.at(d["breaks"]), values)

        sizes = T @ d["state_jumps"]["H"] @ V, T @ d["control_jumps"]["H"] @ U
        sizes += (d["additive_jumps"]["H"] @ T.T,)
        jumps = [
            kind(H, d[name]["rate"] / dt, d[name]["mean"], d[name]["variance"])
            for (name, kind), H in zip(KINDS.items(), sizes, strict=True)
        ]
        A, B, C = T @ d["A"] @ V / dt, T @ d["B"] @ U / dt, pieces(d["C"] @ T.T / dt)
        cost = jlqgp.Cost(
            Q2=pieces(dJ * V.T @ d["Q2"] @ V), R2=dJ * U @ d["R2"] @ U, C2=dJ * V.T @ d["C2"] @ U,
            Q1=dJ * d["Q1"] @ V, R1=dJ * d["R1"] @ U, C0=dJ * d["C0"],
            Sf=self.cost * V.T @ d["Sf"] @ V, Df=self.cost * d["Df"] @ V, Ef=self.cost * d["Ef"],
        )  # fmt: skip
        dynamics = jlqgp.Dynamics(A, B, C, T @ d["G"] / dt**0.5, jumps)
        return jlqgp.Problem(dynamics, cost, self.at(d["tf"]), self.at(d["t0"]))

    @functools.cached_property
    def inverse(self):
        scales = np.abs(self.state).max(axis=1)
        return np.linalg.inv(self.state / scales[:, None]) / scales

    def form_back(self, S, D, E):
        """The matrix [[S, D], [Dᵀ, 2E]] of the original problem."""
        T, D = block_diag(self.state, 1), np.asarray(D, float)
        P = np.block([[np.asarray(S, float), D[:, None]], [D[None], np.full((1, 1), 2 * float(E))]])
        return T.T @ P @ T / self.cost


def other_units(data, rng, decades):
    def factors(*shape):
        # Half of the cases take only the extremes.
        exponents = rng.uniform(-1, 1, shape) if rng.random() < 0.5 else rng.choice([-1, 1], shape)
        return 10.0 ** (decades * exponents)

    return Restated(data, np.diag(factors(M)), factors(N), factors(1)[0], factors(1)[0])


def shifted(data, rng, decades):
    # The start is a whole number, so that every time is still exact in floating point.
    return Restated(
        data, start=float(rng.choice([-1, 1]) * round(10 ** rng.uniform(2, decades + 2)))
    )


def rotated(data, rng, decades):
    return Restated(data, np.linalg.qr(rng.normal(size=(M, M)))[0])


def permuted(data, rng, decades):
    return Restated(data, np.eye(M)[rng.permutation(M)])


def padded(data, rng, decades):
    """Each channel is split in two and joined by one of rate 0, and a break changes nothing."""
    data = dict(data)
    for name, shape in JUMPS.items():
        jump, share = {k: np.repeat(v, 3, axis=0) for k, v in data[name].items()}, rng.random()
        jump["H"][2] = rng.normal(size=shape)
        data[name] = jump | {"rate": jump["rate"] * [share, 1 - share, 0]}
    data["breaks"] = np.append(rng.choice([0.25, 0.5, 0.75]), data["breaks"])
    data["Q2"], data["C"] = data["Q2"][[0, 0, 1]], data["C"][[0, 0, 1]]
    return other_units(data, rng, decades)


def _terms(data, t):
    """In w = (x, 1, u): the mean drift, each channel's weight and size, and the cost's matrix."""
    piece, parts = np.sum(data["breaks"] <= t), np.split(np.eye(M + 1 + N), [M, M + 1])
    drift = np.column_stack([data["A"], data["C"][piece], data["B"]])
    channels = [(1, column[:, None] * parts[1]) for column in data["G"].T]
    for name, part in zip(JUMPS, (parts[0], parts[2], parts[1]), strict=True):
        (H,), (rate,), (mean,), (variance,) = data[name].values()
        size = H.reshape(M, -1) @ part
        drift = drift + rate * mean * size
        channels.append((rate * (variance + mean**2), size))
    W = block_diag(data["Q2"][piece] / 2, data["C0"], data["R2"] / 2)
    W[:M, M], W[:M, M + 1 :], W[M, M + 1 :] = data["Q1"], data["C2"] / 2, data["R1"]
    return drift, channels, W + W.T


def riccati(data, t, P):
    """−dP/dt and the K of u = −K (x, 1), from Itô's formula."""
    drift, channels, W = _terms(data, t)
    flow = np.pad(P[:, :M] @ drift, ((0, N), (0, 0)))
    H = W + flow + flow.T + sum(weight * size.T @ P[:M, :M] @ size for weight, size in channels)
    K = np.linalg.solve(H[M + 1 :, M + 1 :], H[M + 1 :, : M + 1])
    return H[: M + 1, : M + 1] - H[: M + 1, M + 1 :] @ K, K


def _integrated(slope, start, edges):
    y = start
    for a, b in itertools.pairwise(edges):
        flat = solve_ivp(
            lambda t, y, middle=(a + b) / 2: slope(middle, y.reshape(start.shape)).ravel(),
            (a, b), y.ravel(), "DOP853", rtol=1e-11, atol=1e-14,
        )  # fmt: skip
        y = flat.y[:, -1].reshape(start.shape)
    return y


def exact_form(data):
    """P and K at t0."""
    P = block_diag(data["Sf"], 2 * data["Ef"])
    P[:M, M] = P[M, :M] = data["Df"]
    edges = data["tf"], *data["breaks"], data["t0"]
    P = _integrated(lambda t, P: -riccati(data, t, P)[0], P, edges)
    return P, riccati(data, data["t0"], P)[1]


def exact_steady(data):
    """P with the average cost in the place of E, and K, as the limit of a long horizon."""
    P = _integrated(lambda _, P: riccati(data, 0, P)[0], np.zeros((M + 1, M + 1)), (0, 150))
    slope, K = riccati(data, 0, P)
    assert np.abs(slope[:M]).max() < 1e-8 * np.abs(P[:M]).max()
    P[M, M] = slope[M, M]
    return P, K


def exact_moments(data, K):
    """E[z zᵀ] at tf for z = (x, 1), and the cost, under u = −K z."""
    z, to_w = np.append(data["x0"], 1), np.vstack([np.eye(M + 1), -K])

    def slope(t, Y):
        drift, channels, W = _terms(data, t)
        joint = to_w @ Y[:-1, :-1] @ to_w.T
        flow = np.pad(drift @ joint[:, : M + 1], ((0, 1), (0, 0)))
        spread = sum(weight * size @ joint @ size.T for weight, size in channels)
        return block_diag(flow + flow.T + np.pad(spread, (0, 1)), np.sum(W * joint) / 2)

    Y = _integrated(slope, block_diag(np.outer(z, z), 0), (data["t0"], *data["breaks"], data["tf"]))
    final = np.sum(data["Sf"] * Y[:M, :M]) / 2 + data["Df"] @ Y[:M, M] + data["Ef"]
    return Y[:-1, :-1], Y[-1, -1] + final
