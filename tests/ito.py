"""Itô's formula for second moments, in NumPy and SciPy. It shares no equation with the library.

A problem is a dictionary, as for `support.build`, and w stands for (x, 1, u).
"""

import numpy as np
import scipy.linalg
from scipy.integrate import solve_ivp

from tests.support import AMPLITUDES


def matrices(data):
    """The mean drift, each channel's H times the root of its weight, and the two costs."""
    m, n = data["B"].shape

    def H(channel, *index):
        zeros = {"state": (m, m), "additive": (m,), "control": (m, n)}
        return np.column_stack(
            [channel[k][index] if k in channel else np.zeros(z) for k, z in zeros.items()]
        )

    drift = np.column_stack([data["A"], data["C"], data["B"]])
    channels = [H(noise) for noise in data.get("noises", ())]
    channels += [H({"additive": column}) for column in data["G"].T]
    for jump in data.get("affine_jumps", ()):
        assert set(jump) & set(AMPLITUDES)
        for i, (rate, mean, variance) in enumerate(
            zip(jump["rate"], jump["mean"], jump["variance"], strict=True)
        ):
            drift = drift + rate * mean * H(jump, i)
            channels.append(np.sqrt(rate * (variance + mean**2)) * H(jump, i))
    Q1, R1, Df = (data[name][:, None] for name in ("Q1", "R1", "Df"))
    running = [
        [data["Q2"], Q1, data["C2"] / 2],
        [Q1.T, 2 * data["C0"], R1.T],
        [data["C2"].T / 2, R1, data["R2"]],
    ]
    return drift, channels, np.block(running), np.block([[data["Sf"], Df], [Df.T, 2 * data["Ef"]]])


def moment_slope(M, drift, channels):
    """The slope of M = E[y yᵀ], if dy has the mean `drift @ y` dt and the noises J y."""
    return drift @ M + M @ drift.T + sum(J @ M @ J.T for J in channels)


def total_cost(data, closed_loop, M):
    """The discounted cost from the second moment M of y, which begins with (x, 1).

    `closed_loop(t)` gives the drift and the channels of y, and the matrix that takes y to w.
    """
    (*_, running, final), rate, t0 = matrices(data), data.get("discount", 0), float(data["t0"])

    def slope(t, flat):
        (drift, channels, T), now = closed_loop(t), flat[:-1].reshape(M.shape)
        cost = np.exp(-rate * (t - t0)) * np.sum(running * (T @ now @ T.T)) / 2
        return np.append(moment_slope(now, drift, channels), cost)

    span, z = (t0, float(data["tf"])), len(final)
    end = solve_ivp(slope, span, np.append(M, 0), "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    last = end[:-1].reshape(M.shape)[:z, :z]
    return end[-1] + np.exp(-rate * (span[1] - t0)) * np.sum(final * last) / 2


def feedback_matrix(control, m):
    """U with u = U (x, 1), from an affine function of states."""
    u = np.asarray(control(np.vstack([np.eye(m), np.zeros(m)])))
    return np.column_stack([*(u[:-1] - u[-1]), u[-1]])


def state_feedback_cost(data, control, x0):
    """The cost of the affine policy `control(t, x)`."""
    (drift, channels, *_), m, z = matrices(data), len(x0), np.append(x0, 1)

    def closed_loop(t):
        T, rows = (
            np.vstack([np.eye(m + 1), feedback_matrix(lambda x: control(t, x), m)]),
            np.eye(m + 1, m),
        )
        return rows @ drift @ T, [rows @ H @ T for H in channels], T

    return total_cost(data, closed_loop, np.outer(z, z))


def filtered_loop(data, sensor, U, L):
    """The closed loop of y = (x, 1, x̂) under u = U (x̂, 1) and the filter gain L."""
    (drift, channels, *_), (Cy, V), m = matrices(data), sensor, len(L)
    x, one, estimate = np.split(np.eye(2 * m + 1), [m, m + 1])
    u = U @ np.vstack([estimate, one])
    T, believed = np.vstack([x, one, u]), np.vstack([estimate, one, u])
    F = x.T @ drift @ T + estimate.T @ (drift @ believed + L @ Cy @ (x - estimate))
    of_sensor = [estimate.T @ column[:, None] @ one for column in (L @ np.linalg.cholesky(V)).T]
    return F, [x.T @ H @ T for H in channels] + of_sensor, T


def output_feedback_cost(data, sensor, gains, x0, covariance):
    """The cost of a filter and a regulator, for which `gains(t)` gives U and L."""
    y = np.concatenate([x0, [1], x0])
    M = np.outer(y, y) + np.pad(covariance, (0, len(x0) + 1))
    return total_cost(data, lambda t: filtered_loop(data, sensor, *gains(t)), M)


def kronecker(drift, channels):
    """`moment_slope` as a matrix that acts on the flattened M."""
    eye = np.eye(len(drift))
    return np.kron(drift, eye) + np.kron(eye, drift) + sum(np.kron(J, J) for J in channels)


def average_cost(data, loop):
    """The long-run cost of a constant closed loop. Its stationary M has 1 as its entry (m, m)."""
    (drift, channels, T), m = loop, len(data["A"])
    operator, one = kronecker(drift, channels), m * len(drift) + m
    operator[one, one] = 1
    M = np.linalg.solve(operator, np.eye(len(operator))[one]).reshape(drift.shape)
    return np.sum(matrices(data)[2] * (T @ M @ T.T)) / 2


def held_optimum(regimes, generator, hold):
    """P and K at t0 for each regime, by dynamic programming on exact matrix exponentials."""
    (m, n), count, t0, tf = regimes[0]["B"].shape, len(regimes), regimes[0]["t0"], regimes[0]["tf"]
    z, w, rows = m + 1, m + 1 + n, np.eye(m + 1 + n, m)
    parts = [matrices(data) for data in regimes]
    own = [
        kronecker(rows @ drift, [rows @ H for H in channels]).T
        - data.get("discount", 0) * np.eye(w * w)
        for (drift, channels, *_), data in zip(parts, regimes, strict=True)
    ]
    operator = scipy.linalg.block_diag(*own) + np.kron(generator, np.eye(w * w))
    operator = np.vstack(
        [np.column_stack([operator, np.ravel([p[2] for p in parts])]), np.zeros(len(operator) + 1)]
    )
    P = np.array([part[3] for part in parts])
    for length in np.diff(np.append(np.arange(t0, tf - 1e-9, hold), tf))[::-1]:
        flat = scipy.linalg.expm(length * operator) @ np.append(
            np.pad(P, ((0, 0), (0, n), (0, n))), 1
        )
        W = flat[:-1].reshape(count, w, w)
        K = np.linalg.solve(W[:, z:, z:], W[:, z:, :z])
        P = W[:, :z, :z] - W[:, :z, z:] @ K
    return P, K
