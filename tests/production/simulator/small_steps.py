"""A simulator in small time steps that shares nothing with the event loop but the `Plant`.

It draws failures from the hazard at every step, and counts real pieces, not finished ones. It has a
column for each workstation, and then one for each further kind of failure.
"""

from types import SimpleNamespace

import numpy as np
from scipy.special import gamma


class Hedging:
    """The pieces that each stage wants to start in a step, to reach these levels of surplus."""

    def __init__(self, levels):
        self.levels = levels

    def wants(self, floor):
        surplus = np.cumsum((floor.stock * floor.worth)[:, ::-1], axis=1)[:, ::-1]
        return (self.levels - surplus + floor.demand) / (floor.good * floor.worth)

    def made(self, started):
        pass


class Foreman:
    """Follows a sheet, and asks `write(floor)` for a new one at a shift or after a long stop."""

    def __init__(self, write, shift_starts, long_stop):
        self.write, self.shift_starts, self.long_stop = write, shift_starts, long_stop
        self.left = self.start = self.down_for = 0.0

    def wants(self, floor):
        anew = np.any((self.down_for >= self.long_stop) & ~floor.failed, axis=1, keepdims=True)
        anew |= np.any(np.abs(self.shift_starts - floor.time) < floor.dt / 2)
        self.down_for = np.where(floor.failed, self.down_for + floor.dt, 0)
        if anew.any():
            quantity, start = self.write(floor)
            np.testing.assert_allclose(quantity, np.round(quantity), atol=1e-9)
            self.left = np.where(anew, quantity, self.left)
            self.start = np.where(anew, start, self.start)
        return np.where(floor.time + floor.dt / 2 >= self.start, self.left, 0)

    def made(self, started):
        self.left = self.left - started


def columns(plant):
    """The parameters of each column."""
    w, kinds = plant.workstations, plant.failure_kinds
    owner = np.array([*range(len(w.names)), *(kinds.workstation if kinds else ())])
    values = {
        name: np.array(value)[owner]
        for name, value in vars(w).items()
        if value is not None and name != "names"
    }
    values.setdefault("needs_crew", np.ones(owner.size, bool))
    values["cost"] = np.full(owner.size, float(plant.costs.repair))
    if kinds:
        further = slice(len(w.names), None)
        for name in ("mtbf", "weibull_shape", "mttr", "repair_cv", "needs_crew", "age"):
            values[name][further] = getattr(kinds, name)
        values["cost"][further] = np.nan_to_num(kinds.cost, nan=float(plant.costs.repair))
        values["max_life"][further] = values["pm_interval"][further] = np.inf
        values["age_after_repair"][further] = 0
    return SimpleNamespace(owner=owner, **values)


def run(plant, rule, paths, dt, seed):
    """Each path's metrics under a `Hedging` or a `Foreman`, its cost in parts, and its hours."""
    random, c, stages = np.random.default_rng(seed), columns(plant), plant.stages
    W, K, C = len(plant.workstations.names), len(stages.names), c.owner.size
    member = np.arange(K) == c.stage[:W, None]
    owns = c.owner[:, None] == np.arange(W)
    good, room = map(np.array, (stages.good_share, stages.buffer))
    noise = np.zeros(K) if stages.noise is None else np.array(stages.noise)
    worth = np.append(np.cumprod(good[::-1])[::-1][1:], 1)  # of a piece after each stage
    scale = c.mtbf / gamma(1 + 1 / c.weibull_shape)
    means, cvs = np.array([c.mttr, c.pm_duration]), np.array([c.repair_cv, c.pm_cv])
    opens, closes = np.array(plant.calendar.opens), np.array(plant.calendar.closes)
    d, stops = plant.demand, plant.planned_stops
    starts, rates, due, quantity = map(np.array, (d.starts, d.rates, d.due, d.quantity))
    stops = (
        [] if stops is None else list(zip(*(x.tolist() for x in vars(stops).values()), strict=True))
    )

    stock, age = np.tile(stages.stock, (paths, 1)), np.tile(c.age, (paths, 1))
    status, work = np.zeros((paths, C), int), np.full((paths, C), np.inf)
    asked, has_crew = np.full((paths, C), np.inf), np.zeros((paths, C), bool)
    holding, backlog, repairs, output, failures, pms = np.zeros((6, paths))
    running, down = np.zeros((2, paths, K))
    late, needed, outputs = [], [], []

    def begin_work(p, j):
        kind = (status[p, j] == 0).astype(int)
        cv = np.maximum(cvs[kind, j], 1e-6)
        work[p, j] = random.gamma(cv**-2, means[kind, j] * cv**2)
        status[p, j], asked[p, j] = kind + 1, np.inf
        return kind

    def ship(time):
        for size in quantity[np.abs(due - time) < dt / 2]:
            stock[:, -1] -= size
            late.append(stock[:, -1] <= -1)
            needed.append(output - stock[:, -1])

    ship(0)
    for step in range(round(float(plant.horizon) / dt)):
        t = (step + 0.5) * dt
        demand, before = rates[starts <= t][-1] * dt, stock.copy()
        if np.any((opens <= t) & (t < closes)):
            begin_work(*np.nonzero((status == 1) & np.isinf(work) & ~c.needs_crew))
            failed = (status == 1) @ owns
            for _ in range(plant.crews):
                queue = np.where((status == 0) & failed[:, c.owner], np.inf, asked)
                free = has_crew.sum(axis=1) < plant.crews
                p = np.flatnonzero(free & np.isfinite(queue).any(axis=1))
                j = queue[p].argmin(axis=1)
                pms[p] += begin_work(p, j)
                has_crew[p, j] = True
            planned = np.zeros(W, bool)
            planned[[j for j, begins, ends in stops if begins <= t < ends]] = True
            share = np.where(status[:, :W] == 2, c.pm_capacity[:W], 1) * ~failed * ~planned
            capacity, top = (c.rate[:W] * share) @ member * dt, c.rate[:W] @ member
            floor = SimpleNamespace(
                time=step * dt, dt=dt, stock=stock, good=good, worth=worth, demand=demand,
                failed=failed, status=status, age=age,
            )  # fmt: skip
            started = np.clip(rule.wants(floor), 0, capacity)
            for k in range(1, K):
                started[:, k] = np.minimum(
                    started[:, k], stock[:, k - 1] + good[k - 1] * started[:, k - 1]
                )
            taken = np.full(paths, demand)
            for k in reversed(range(K)):
                taken = started[:, k] = np.minimum(
                    started[:, k], (room[k] - stock[:, k] + taken) / good[k]
                )
            rule.made(started)
            stock += good * started
            stock[:, :-1] -= started[:, 1:]
            stock[:, -1] -= demand
            output += good[-1] * started[:, -1]
            running, down = running + started / top, down + dt - capacity / top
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

            up = ~((status != 0) @ owns | planned)[:, c.owner]
            busy = (started / np.maximum(capacity, 1e-300))[:, c.stage]
            older = age + up * dt * np.where(c.ages_by_usage, np.maximum(busy, 0), 1)
            chance = (older / scale) ** c.weibull_shape - (age / scale) ** c.weibull_shape
            chance += (older - age) / np.maximum(c.max_life - age, 1e-12)
            fails = up & (random.random((paths, C)) < chance)
            by_hazard = random.random((paths, C)) < (older - age) / np.maximum(
                c.pm_interval - age, 1e-12
            )
            wants_pm = up & ((older >= c.pm_interval) | (c.random_pm & by_hazard))
            asked = np.where(fails | wants_pm, np.minimum(asked, t), asked)
            age, status, work = older, np.where(fails, 1, status), work - dt
            failures, repairs = failures + fails.sum(axis=1), repairs + fails @ c.cost
            done = work < dt / 2
            age = np.where(done & (status == 1), age * c.age_after_repair, age)
            age = np.where((done & (status == 2))[:, c.owner], age * c.age_after_pm, age)
            status[done], work[done], has_crew[done] = 0, np.inf, False
        else:
            stock[:, -1] -= demand
        middle = (before + stock) / 2
        holding += dt * np.maximum(middle, 0) @ np.array(stages.holding_cost)
        backlog += dt * float(plant.costs.backlog) * np.maximum(-middle[:, -1], 0)
        outputs.append(output.copy())
        ship((step + 1) * dt)

    late = np.array(late).T
    parts = {
        "holding": holding,
        "backlog": backlog,
        "shortfall": float(plant.costs.shortfall) * np.maximum(-stock[:, -1], 0),
        "repairs": repairs,
        "maintenance": float(plant.costs.maintenance) * pms,
    }
    if d.late_fee is not None:
        parts["late_fees"] = late @ np.array(d.late_fee)
    if stages.end_stock is not None:
        dearest = np.max(np.array(stages.holding_cost) / worth) * float(plant.horizon)
        missing = np.maximum(np.array(stages.end_stock) - np.maximum(stock, 0), 0) @ worth
        parts["end_stock"] = max(float(plant.costs.shortfall), dearest) * missing
    if plant.extra_shifts is not None:
        parts["extra_shifts"] = np.full(paths, float(plant.extra_shifts.cost.sum()))
    # When the output reached all that was wanted up to each order; the horizon if it never did.
    outputs = np.array([np.zeros(paths), *outputs])
    gains = np.maximum(np.diff(outputs, axis=0), 1e-12)
    complete = np.array([dt * np.clip((x - outputs[:-1]) / gains, 0, 1).sum(0) for x in needed]).T
    metrics = {"cost": sum(parts.values()), "output": output, "failures": failures, "late": late}
    return SimpleNamespace(
        metrics=metrics | {"maintenances": pms},
        parts=parts,
        hours={"running": running, "down": down},
        shipped=np.where(late, complete, due),
    )
