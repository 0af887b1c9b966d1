"""The mean–variance frontier of a portfolio whose assets crash together.

The state is wealth, and the controls are the sums held in two risky assets. Holding them costs
nothing, so R2 = 0: only their noise and the crashes make the problem well posed. Each point of the
frontier minimises E (wealth at the end − a goal)², for some goal (Zhou and Li's embedding).

    python experiments/portfolio.py
"""

import jax
import numpy as np

import jlqgp

YEARS, INTEREST = 5.0, 0.02
PREMIUM = np.array([0.07, 0.05])  # of each asset, between crashes
VOLATILITY = np.array([[0.16, 0.0], [0.03, 0.12]])  # a row an asset, and a column a noise
EXPOSURE = np.array([1.0, 0.3])  # to a crash
CRASHES = {"rate": 0.1, "mean": -0.3, "variance": 0.01}
GOALS = (1.5, 2.0, 3.0)


def problem(goal: float, crash_rate: float = CRASHES["rate"]) -> jlqgp.Problem:
    noises = [jlqgp.AffineNoise(control=column) for column in VOLATILITY.T]
    crash = jlqgp.AffineJump(control=EXPOSURE, **CRASHES | {"rate": crash_rate})
    market = jlqgp.Dynamics(INTEREST, PREMIUM, jumps=[crash], noises=noises)
    return jlqgp.Problem(
        market, jlqgp.Cost.tracking(x_ref=goal, Sf=1.0, R2=np.zeros((2, 2))), YEARS
    )


def outcome(goal: float, believed_rate: float = CRASHES["rate"]) -> tuple[float, float]:
    """The mean and the standard deviation of the final wealth, from a wealth of 1."""
    found = jlqgp.moments(problem(goal), jlqgp.solve(problem(goal, believed_rate)), 1.0)
    return found.mean(YEARS).item(), found.covariance(YEARS).item() ** 0.5


def least_deviation(mean: float) -> float:
    """The frontier in closed form. It is a straight line, set by the squared Sharpe ratio."""
    rate, size, variance = CRASHES.values()
    premium = PREMIUM + rate * size * EXPOSURE
    risk = VOLATILITY @ VOLATILITY.T + rate * (variance + size**2) * np.outer(EXPOSURE, EXPOSURE)
    sharpe_squared = premium @ np.linalg.solve(risk, premium)
    return (mean - np.exp(INTEREST * YEARS)) / np.expm1(sharpe_squared * YEARS) ** 0.5


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("investor         goal   mean  deviation  least for that mean")
    for name, rate in (("knows of crashes", CRASHES["rate"]), ("ignores them", 0.0)):
        for goal in GOALS:
            mean, deviation = outcome(goal, rate)
            print(f"{name:16} {goal:4} {mean:6.3f} {deviation:10.5f} {least_deviation(mean):10.5f}")


if __name__ == "__main__":
    main()
