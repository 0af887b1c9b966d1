"""Replay the sample path of Westman, Hanson and Boukas (2001), section 4, and draw its figures.

    python experiments/paper_example.py [FOLDER]

Prints the utilisations, the final error and the run time, and writes the paper's two figures.
"""

import argparse
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

from jlqgp import production

PRINTED_ERROR_PERCENT = 0.2252
BLUE, VERMILION = "#0072b2", "#d55e00"


def draw_utilisation(plant: production.Plant, replay: production.Replay) -> Figure:
    """Figure 1: what the policy asks of each stage, and what the constraints leave of that."""
    edges = [*(step.time for step in replay.steps), float(plant.horizon)]
    figure = Figure((9, 3), layout="constrained")
    panels = figure.subplots(1, len(plant.stages.names), sharey=True)
    for k, axes in enumerate(panels):
        regular = [step.regular[k] for step in replay.steps]
        constrained = [step.constrained[k] for step in replay.steps]
        axes.stairs(constrained, edges, baseline=None, color=BLUE, lw=2, label="constrained")
        axes.stairs(regular, edges, baseline=None, color=VERMILION, ls="--", label="regular")
        axes.set(title=plant.stages.names[k], xlabel="time, hours", xlim=(0, edges[-1]))
    panels[0].set_ylabel("utilisation, share of capacity")
    panels[-1].legend(frameon=False)
    return figure


def draw_error(plant: production.Plant, replay: production.Replay) -> Figure:
    """Figure 2: each stage's surplus, as a percentage of the demand of the whole horizon."""
    times = [*(step.time for step in replay.steps), float(plant.horizon)]
    stocks = np.array([*(step.stock for step in replay.steps), replay.state.stock])
    surplus = np.cumsum(stocks[:, ::-1], axis=1)[:, ::-1]
    errors = 100 * surplus / float(plant.demand.rates[0] * plant.horizon)
    figure = Figure((9, 3), layout="constrained")
    axes = figure.subplots()
    axes.plot(times, errors[:, 0], color=BLUE, lw=2, label=plant.stages.names[0])
    axes.plot(times, errors[:, 1], color=VERMILION, ls="--", label=plant.stages.names[1])
    axes.set(xlabel="time, hours", ylabel="relative error, %", xlim=(0, times[-1]))
    axes.legend(frameon=False)
    return figure


def main(folder: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        plant_file, events_file = production.init("paper", out=scratch).files
        plant = production.read_plant(plant_file)
        stops = production.read_events(events_file, plant)
    began = time.perf_counter()
    production.replay(plant, stops, "paper")
    compiled = time.perf_counter()
    replay = production.replay(plant, stops, "paper")
    ended = time.perf_counter()

    print("hour".ljust(20), *(f"{step.time:8g}" for step in replay.steps))
    for k, stage in enumerate(plant.stages.names):
        for kind in ("regular", "constrained"):
            values = (f"{getattr(step, kind)[k]:8.5f}" for step in replay.steps)
            print(f"{stage} {kind}".ljust(20), *values)
    print("\nFinal surplus, pieces:", *(f"{x:.5f}" for x in replay.final_surplus))
    print("Final relative error: ", *(f"{x:.4f}%" for x in replay.relative_error_percent))
    print(f"The paper prints:      {PRINTED_ERROR_PERCENT}% for both stages")
    print(
        f"Run time: {1000 * (ended - compiled):.0f} ms, or {compiled - began:.1f} s with compiling"
    )

    folder.mkdir(parents=True, exist_ok=True)
    for name, draw in (("utilisation", draw_utilisation), ("error", draw_error)):
        draw(plant, replay).savefig(path := folder / f"paper-{name}.png", dpi=110)
        print(f"Wrote {path}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path(), help="for the figures")
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().folder)
