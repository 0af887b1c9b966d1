"""Reaching for a target with a muscle whose noise grows with its command.

A hand is a point mass, and its force follows the command with a lag. The controller sees position
and speed through noise. A quicker reach needs larger commands, so it ends less accurately. The
filter and the regulator depend on each other here, and designing them apart costs more.

    python experiments/reaching.py
"""

import jax
import numpy as np

import jlqgp

DISTANCE, MASS, LAG = 0.2, 1.0, 0.04  # in metres, kilograms and seconds
NOISE = 0.1  # of the command, as a part of it, over a second
START = np.array([-DISTANCE, 0.0, 0.0])  # position from the target, speed and force
SENSOR = {"output": np.eye(2, 3), "covariance": np.diag([0.002, 0.02]) ** 2}


def reach(duration: float, noise: float = NOISE) -> jlqgp.Problem:
    A, B = [[0, 1, 0], [0, 0, 1 / MASS], [0, 0, -1 / LAG]], np.array([0, 0, 1 / LAG])
    # A faint tremor gives the filter something to be designed for, where the noise is ignored.
    arm = jlqgp.Dynamics(A, B, G=0.01 * B, noises=[jlqgp.AffineNoise(control=noise * B)])
    cost = jlqgp.Cost(R2=1e-5, Sf=np.diag([1.0, 0.2, 0.02]) ** 2)
    return jlqgp.Problem(arm, cost, duration)


def judged(duration: float, believed_noise: float) -> tuple[float, float]:
    """The cost of a controller, and the root mean square of its miss in millimetres."""
    controller = jlqgp.output_feedback(
        reach(duration, believed_noise), jlqgp.Sensor(**SENSOR), START
    )
    found = jlqgp.moments(reach(duration), controller, START)
    miss = found.mean(duration)[0] ** 2 + found.covariance(duration)[0, 0]
    return float(found.cost), 1e3 * float(miss) ** 0.5


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("seconds  miss, mm  if the noise is ignored: miss, mm  cost, times the least")
    for duration in (0.3, 0.5, 0.8):
        (least, miss), (cost, wider) = (judged(duration, noise) for noise in (NOISE, 0.0))
        print(f"{duration:7} {miss:9.1f} {wider:34.1f} {cost / least:22.1f}")


if __name__ == "__main__":
    main()
