"""What a researcher would write in SciPy, NumPy or plain JAX in the place of each default call."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array
from scipy.integrate import solve_ivp

Matrix = np.ndarray
Dense = Callable[[float], Matrix]


def integrate(slope: Callable[[float, Matrix], Matrix], start: Matrix, tf: float) -> Dense:
    """DOP853 with dense output, at jlqgp's default tolerance."""

    def flat(t: float, y: Matrix) -> Matrix:
        return slope(t, y.reshape(start.shape)).ravel()

    run = solve_ivp(
        flat, (0, tf), start.ravel(), "DOP853", dense_output=True, rtol=1e-8, atol=1e-10
    )
    return lambda t: run.sol(t).reshape(start.shape)


def solve_riccati(A: Matrix, B: Matrix, Q: Matrix, R: Matrix, tf: float) -> Dense:
    """S alone, by the time to go."""
    root = B @ np.linalg.inv(np.linalg.cholesky(R)).T

    def slope(_: float, S: Matrix) -> Matrix:
        SA, SB = S @ A, S @ root
        return SA + SA.T + Q - SB @ SB.T

    return integrate(slope, np.zeros_like(A), tf)


def solve_coupled(A: Matrix, Bs: Matrix, Q: Matrix, generator: Matrix, tf: float) -> Dense:
    """S alone for each regime's B, with R = I."""

    def slope(_: float, S: Matrix) -> Matrix:
        SA, SB = S @ A, S @ Bs
        return SA + SA.mT + Q - SB @ SB.mT + (generator @ S.reshape(len(S), -1)).reshape(S.shape)

    return integrate(slope, np.zeros((len(Bs), *A.shape)), tf)


def solve_held(A: Matrix, B: Matrix, Q: Matrix, R: Matrix, hold: float, count: int) -> list[Matrix]:
    """Van Loan's matrices once, and then the recursion. The gains are in the order of time."""
    m, n = B.shape
    F = np.block([[A, B], [np.zeros((n, m + n))]])
    both = scipy.linalg.expm(hold * np.block([[-F.T, scipy.linalg.block_diag(Q, R)], [0 * F, F]]))
    whole = both[m + n :, m + n :]
    step, cost = whole[:m], whole.T @ both[: m + n, m + n :]
    S, gains = np.zeros_like(A), []
    for _ in range(count):
        W = cost + step.T @ (S @ step)
        gains.append(np.linalg.solve(W[m:, m:], W[m:, :m]))
        S = W[:m, :m] - W[:m, m:] @ gains[-1]
    return gains[::-1]


def find_cost(A: Matrix, B: Matrix, G: Matrix, S: Dense, x0: Matrix, tf: float) -> float:
    """The mean, the covariance and the cost under the gain BᵀS, for Q = R = I."""
    m, noise = len(A), G @ G.T

    def slope(t: float, y: Matrix) -> Matrix:
        K = B.T @ S(tf - t)
        F, mean, C = A - B @ K, y[1 : m + 1], y[m + 1 :].reshape(m, m)
        FC, u = F @ C, K @ mean
        cost = (np.trace(C) + np.sum(K @ C * K) + mean @ mean + u @ u) / 2
        return np.concatenate([[cost], F @ mean, (FC + FC.T + noise).ravel()])

    return integrate(slope, np.concatenate([[0], x0, np.zeros(m * m)]), tf)(tf)[0]


def find_average_cost(A: Array, B: Array, G: Array, K: Array) -> Array:
    """A Lyapunov solve by Kronecker products, for Q = R = I. It does not check the stability."""
    F, eye = A - B @ K, jnp.eye(len(A))
    C = jnp.linalg.solve(jnp.kron(F, eye) + jnp.kron(eye, F), -(G @ G.T).ravel())
    return jnp.sum(C.reshape(A.shape) * (eye + K.T @ K)) / 2
