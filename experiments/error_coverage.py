"""How often two standard errors of `simulate` cover the exact cost, and how often it warns.

Run `python experiments/error_coverage.py`. Each row is 400 runs of 1,000 paths in float32.
"""

import warnings

import jax
import numpy as np

import jlqgp

RUNS = 400
COST = jlqgp.Cost(Q2=1.0, R2=1.0)


def list_cases() -> dict[str, jlqgp.Problem]:
    cases = {}
    for rate in (1e-6, 1e-4, 1e-2, 0.1):
        jump = jlqgp.AdditiveJump(100.0, rate, mean=0.0, variance=1.0)
        dynamics = jlqgp.Dynamics(A=0.0, B=1.0, G=0.3, jumps=[jump])
        cases[f"jumps of about 100 at the rate {rate:g}"] = jlqgp.Problem(dynamics, COST, tf=3.0)
    for strength in (0.25, 0.5, 0.75, 1.0, 1.5, 2.0):
        dynamics = jlqgp.Dynamics(A=0.0, B=1.0, noises=[jlqgp.AffineNoise(state=strength)])
        cases[f"the noise {strength:g} x dW"] = jlqgp.Problem(dynamics, COST, tf=3.0)
    return cases


def judge_run(problem: jlqgp.Problem, solution: jlqgp.Solution, seed: int) -> tuple[bool, bool]:
    """Whether the run covers, and whether it warns."""
    paths = jlqgp.simulate(problem, solution, 1.0, key=jax.random.key(seed))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        error = paths.standard_error
    return bool(abs(paths.expected_cost - solution.value(0.0, 1.0)) < 2 * error), bool(caught)


def main() -> None:
    print("| case | covers | warns | covers, of those that do not warn |\n|---|---|---|---|")
    for name, problem in list_cases().items():
        solution = jlqgp.solve(problem)
        covers, warns = np.array([judge_run(problem, solution, i) for i in range(RUNS)]).T
        quiet = f"{covers[~warns].sum()} of {(~warns).sum()}"
        print(f"| {name} | {covers.mean():.0%} | {warns.mean():.0%} | {quiet} |", flush=True)


if __name__ == "__main__":
    main()
