"""The `paper` policy's simulator as a Numba loop: the peer of `line_speed.py`.

It shares no code with jlqgp. It covers lines with uniform lives, such as the paper's.
"""

import numba
import numpy as np
from scipy.integrate import solve_ivp

from jlqgp import production

POINTS = 2048


def gain_table(salvage: float, effort: float, horizon: float) -> np.ndarray:
    """The gains on surplus, slope and q at evenly spaced times to go."""

    def slope(_: float, y: np.ndarray) -> list[float]:
        ss, sy, sm, d = y
        return [
            -ss * ss / effort,
            ss - ss * sy / effort,
            sy - ss * sm / effort,
            1 - ss * d / effort,
        ]

    times = np.linspace(0, horizon, POINTS + 1)
    y = solve_ivp(
        slope, (0, horizon), [salvage, 0, 0, 0], "DOP853", times, rtol=1e-10, atol=1e-12
    ).y
    return y[[0, 2, 3]].T / effort


def arguments(plant: production.Plant) -> tuple:
    """The plant as `run` takes it."""
    w, weights, horizon = plant.workstations, plant.weights, float(plant.horizon)
    pairs = zip(weights.salvage.tolist(), weights.effort.tolist(), strict=True)
    return (
        (horizon, float(plant.demand.rates[0]), float(plant.buffer_clear_time)),
        (float(plant.costs.backlog), float(plant.costs.shortfall)),
        np.array(w.stage),
        np.array([w.rate, w.age, w.max_life, w.mttr, w.pm_interval, w.pm_duration]),
        np.array([plant.stages.holding_cost, weights.salvage, weights.shortfall, weights.surplus]),
        np.stack([gain_table(salvage, effort, horizon) for salvage, effort in pairs], axis=1),
    )


@numba.njit(fastmath={"contract", "arcp", "reassoc"}, error_model="numpy")
def run(
    seed: int,
    paths: int,
    times: tuple,
    costs: tuple,
    stage: np.ndarray,
    stations: np.ndarray,
    stages: np.ndarray,
    gains: np.ndarray,
) -> np.ndarray:
    """Cost, tracking, shortfall and failures of each path."""
    np.random.seed(seed)
    (T, d, clear), (backlog, missing) = times, costs
    rate, age0, life, mttr, interval, pm_time = stations
    holding, salvage, below, above = stages
    W, K = len(rate), len(holding)
    out = np.empty((paths, 4))
    status, following = np.empty(W, np.int64), np.empty(W, np.int64)
    born, due = np.empty(W), np.empty(W)
    s, x, cap, drift = np.empty(K), np.empty(K), np.empty(K), np.empty(K)
    for path in range(paths):
        for j in range(W):
            left, to_pm = (life[j] - age0[j]) * np.random.random(), max(interval[j] - age0[j], 0)
            status[j], born[j], due[j] = 0, -age0[j], min(left, to_pm)
            following[j] = 1 if left < to_pm else 2
        s[:] = 0
        t, timer, cost, tracking, failures = 0.0, np.inf, 0.0, 0.0, 0
        while t < T:
            to_go, span, who = T - t, min(timer, T) - t, 0
            cap[:], drift[:] = 0, 0
            for j in range(W):
                k = stage[j]
                if status[j] == 0:
                    age = t - born[j]
                    cap[k] += rate[j]
                    drift[k] -= rate[j] / max(life[j] - age, T / 1000)
                    if interval[j] - age < to_go:
                        drift[k] -= rate[j] / max(interval[j] - age, T / 1000)
                else:
                    drift[k] += rate[j] / (mttr[j] if status[j] == 1 else pm_time[j])
                if due[j] < due[who]:
                    who = j
            place = to_go / T * POINTS
            i = min(int(place), POINTS - 1)
            for k in range(K):
                x[k] = 0
                if cap[k] > 0:
                    want = d + (s[0] - s[k]) / span
                    mu, q = want / cap[k] * drift[k], -below[k] if s[k] < 0 else above[k]
                    low = gains[i, k, 0] * s[k] + gains[i, k, 1] * mu + gains[i, k, 2] * q
                    high = (
                        gains[i + 1, k, 0] * s[k] + gains[i + 1, k, 1] * mu + gains[i + 1, k, 2] * q
                    )
                    top = cap[k] if k == 0 else min(cap[k], x[k - 1] + (s[k - 1] - s[k]) / span)
                    x[k] = max(min(want - low - (place - i) * (high - low), top), 0)
            until = min(due[who], timer, T)
            dt, upstream = until - t, 0.0
            for k in range(K):
                a, b = s[k], s[k] + (x[k] - d) * dt
                mean = (a + b) / 2
                ahead = max(mean, 0) if a * b >= 0 else max(a, b) ** 2 / (2 * abs(a - b))
                tracking += dt * (above[k] * ahead + below[k] * (ahead - mean))
                if k > 0:
                    cost += dt * holding[k - 1] * (upstream - mean)
                if k == K - 1:
                    cost += dt * (holding[k] * ahead + backlog * (ahead - mean))
                s[k], upstream = b, mean
            t = until
            if t >= timer:
                timer = np.inf
            if t == due[who] and t < T:
                if status[who] == 0:
                    status[who] = following[who]
                    failures += status[who] == 1
                    mean = mttr[who] if status[who] == 1 else pm_time[who]
                    due[who] = t + mean * np.random.standard_exponential()
                else:
                    if status[who] == 1:
                        timer = t + clear
                    left = life[who] * np.random.random()
                    status[who], born[who], due[who] = 0, t, t + min(left, interval[who])
                    following[who] = 1 if left < interval[who] else 2
        for k in range(K):
            tracking += salvage[k] * s[k] ** 2 / 2
        shortfall = max(-s[K - 1], 0)
        out[path] = cost + missing * shortfall, tracking, shortfall, float(failures)
    return out
