"""The paper's equations as printed, against the corrected ones, on a scalar problem.

The paper symmetrises each jump term as Γ + Γᵀ, where ½ (Γ + Γᵀ) is right. That counts the
second moment of every mark twice. It also counts the mean of the state jumps twice in the
equation of S, though not in that of D. Both policies are judged on the true problem.

    python experiments/printed_equations.py
"""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

import jlqgp

X0, A, Q2 = 1.5, -0.3, 2.0
STATE_JUMP = {"H": 0.5, "rate": 1.2, "mean": -0.6, "variance": 0.09}
CONTROL_JUMP = {"H": 0.7, "rate": 0.8, "mean": 0.5, "variance": 0.2}
ADDITIVE_JUMP = {"H": 0.6, "rate": 1.5, "mean": 0.8, "variance": 0.1}


def problem(factor: float = 1.0, A: float = A, Q2: float | eqx.Module = Q2) -> jlqgp.Problem:
    """The true problem, with the second moment of each mark multiplied by `factor`."""

    def widened(jump: dict[str, float]) -> dict[str, Any]:
        square = jump["mean"] ** 2
        return jump | {"variance": factor * (jump["variance"] + square) - square}

    jumps = [
        jlqgp.StateJump(**widened(STATE_JUMP)),
        jlqgp.ControlJump(**widened(CONTROL_JUMP)),
        jlqgp.AdditiveJump(**widened(ADDITIVE_JUMP)),
    ]
    return jlqgp.Problem(
        jlqgp.Dynamics(A=A, B=1.0, C=0.2, G=0.3, jumps=jumps),
        jlqgp.Cost(Q2=Q2, R2=0.5, C2=0.3, Q1=0.1, R1=-0.2, C0=0.05, Sf=1.0),
        tf=2.0,
    )


def printed() -> jlqgp.Solution:
    """The solution of the printed equations, as that of two correct problems."""
    mean_jump = STATE_JUMP["rate"] * STATE_JUMP["mean"] * STATE_JUMP["H"]
    for_S = jlqgp.solve(problem(2.0, A=A + mean_jump))

    # Moving the surplus term from A into Q2 keeps that S, and takes the term out of D.
    def weight(for_S: jlqgp.Solution, t: Float[Array, ""]) -> Float[Array, "1 1"]:
        return Q2 + 2 * mean_jump * for_S.S(t)

    return jlqgp.solve(problem(2.0, Q2=jlqgp.time_varying(eqx.Partial(weight, for_S))))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    truth = problem()
    print("equations   predicted   achieved   simulated")
    for name, solution in (("printed", printed()), ("corrected", jlqgp.solve(truth))):
        predicted, achieved = solution.value(0.0, X0), jlqgp.moments(truth, solution, X0).cost
        cost = jlqgp.simulate(truth, solution, X0, key=jax.random.key(0), paths=100_000).cost
        simulated = f"{cost.mean():.4f} ± {cost.std() / len(cost) ** 0.5:.4f}"
        print(f"{name:9}   {predicted:9.4f}   {achieved:8.4f}   {simulated}")


if __name__ == "__main__":
    main()
