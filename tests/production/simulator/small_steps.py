"""A simulator in small time steps that shares nothing with the event loop but the `Plant`.

It draws failures from the hazard at every step, and counts real pieces, not finished ones.
"""

import numpy as np
from scipy.special import gamma


def run(plant, levels, paths, dt, seed):
    """Cost, output, failures and PMs of each path under hedging, and which orders were late."""
    random, w, stages = np.random.default_rng(seed), plant.workstations, plant.stages
    W, K = len(w.names), len(stages.names)

    def field(name):
        return np.array(getattr(w, name))

    member = np.arange(K) == np.array(w.stage)[:, None]
    good, room, noise = map(np.array, (stages.good_share, stages.buffer, stages.noise))
    worth = np.append(np.cumprod(good[::-1])[::-1][1:], 1)  # of a piece after each stage
    shape, interval = field("weibull_shape"), field("pm_interval")
    scale = field("mtbf") / gamma(1 + 1 / shape)
    means, cvs = np.array([w.mttr, w.pm_duration]), np.array([w.repair_cv, w.pm_cv])
    kept = np.array([w.age_after_repair, w.age_after_pm])
    rate, pm_capacity, max_life = field("rate"), field("pm_capacity"), field("max_life")
    usage, random_pm = field("ages_by_usage"), field("random_pm")
    opens, closes = np.array(plant.calendar.opens), np.array(plant.calendar.closes)
    d = plant.demand
    starts, rates, due, quantity = map(np.array, (d.starts, d.rates, d.due, d.quantity))

    stock, age = np.tile(stages.stock, (paths, 1)), np.tile(w.age, (paths, 1))
    status, work = np.zeros((paths, W), int), np.full((paths, W), np.inf)
    asked = np.full((paths, W), np.inf)
    cost, output, failures, pms = np.zeros((4, paths))
    late, holding, backlog = [], np.array(stages.holding_cost), float(plant.costs.backlog)
    for step in range(round(float(plant.horizon) / dt)):
        t = (step + 0.5) * dt
        demand, before = rates[starts <= t][-1] * dt, stock.copy()
        if np.any((opens <= t) & (t < closes)):
            for _ in range(plant.crews):
                free = np.isfinite(work).sum(axis=1) < plant.crews
                p = np.flatnonzero(free & np.isfinite(asked).any(axis=1))
                j = asked[p].argmin(axis=1)
                kind = (status[p, j] == 0).astype(int)
                cv = np.maximum(cvs[kind, j], 1e-6)
                work[p, j] = random.gamma(cv**-2, means[kind, j] * cv**2)
                status[p, j], asked[p, j] = kind + 1, np.inf
                pms[p] += kind
            capacity = (rate * np.choose(status, [1, 0, pm_capacity])) @ member * dt
            surplus = np.cumsum((stock * worth)[:, ::-1], axis=1)[:, ::-1]
            started = np.clip((levels - surplus + demand) / (good * worth), 0, capacity)
            for k in range(1, K):
                started[:, k] = np.minimum(
                    started[:, k], stock[:, k - 1] + good[k - 1] * started[:, k - 1]
                )
            taken = np.full(paths, demand)
            for k in reversed(range(K)):
                taken = started[:, k] = np.minimum(
                    started[:, k], (room[k] - stock[:, k] + taken) / good[k]
                )
            stock += good * started
            stock[:, :-1] -= started[:, 1:]
            stock[:, -1] -= demand
            output += good[-1] * started[:, -1]
            for k in np.flatnonzero(noise):
                extra = noise[k] * np.sqrt(dt) * random.normal(size=paths) * (started[:, k] > 1e-12)
                extra = np.clip(
                    extra, -stock[:, k] if k < K - 1 else -np.inf, room[k] - stock[:, k]
                )
                if k > 0:
                    extra = np.clip(
                        extra, good[k] * (stock[:, k - 1] - room[k - 1]), good[k] * stock[:, k - 1]
                    )
                    stock[:, k - 1] -= extra / good[k]
                stock[:, k] += extra
                output += extra * (k == K - 1)

            up, busy = status == 0, (started / np.maximum(capacity, 1e-300)) @ member.T
            older = age + up * dt * np.where(usage, np.maximum(busy, 0), 1)
            chance = (older / scale) ** shape - (age / scale) ** shape
            chance += (older - age) / np.maximum(max_life - age, 1e-12)
            fails = up & (random.random((paths, W)) < chance)
            by_hazard = random.random((paths, W)) < (older - age) / np.maximum(
                interval - age, 1e-12
            )
            wants_pm = up & ((older >= interval) | (random_pm & by_hazard))
            asked = np.where(fails | wants_pm, np.minimum(asked, t), asked)
            age, status, work = older, np.where(fails, 1, status), work - dt
            failures += fails.sum(axis=1)
            done = work < dt / 2
            age = np.where(done, age * np.where(status == 1, *kept), age)
            status[done], work[done] = 0, np.inf
        else:
            stock[:, -1] -= demand
        middle = (before + stock) / 2
        cost += dt * (np.maximum(middle, 0) @ holding + backlog * np.maximum(-middle[:, -1], 0))
        for size in quantity[np.abs(due - (step + 1) * dt) < dt / 2]:
            stock[:, -1] -= size
            late.append(stock[:, -1] <= -1)
    cost += float(plant.costs.shortfall) * np.maximum(-stock[:, -1], 0)
    cost += float(plant.costs.repair) * failures + float(plant.costs.maintenance) * pms
    return {
        "cost": cost,
        "output": output,
        "failures": failures,
        "maintenances": pms,
        "late": np.array(late).T,
    }
