"""The true dynamics at a path's current state: drift, noise, cost, and every regime's jumps."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jlqgp._backend.matmul import matvec
from jlqgp._common.arrays import Scalar, Tree, as_array, safe_sqrt
from jlqgp._equations.quadratic_forms import final_cost_of, running_cost_of
from jlqgp._problem.channels import Jump
from jlqgp._problem.coefficients import evaluate
from jlqgp._problem.problem import Problem
from jlqgp._problem.regimes import AnyProblem, Regimes, generator_at, regimes_of

State = Float[Array, " m"]
Regime = Int[Array, ""]


class Process(eqx.Module):
    """A problem as a simulation evaluates it, with no coefficient frozen.

    An event is a jump or a switch of regime. Events are numbered: first the channels of each regime
    in turn, then a switch to each regime.
    """

    problem: AnyProblem
    n: int = eqx.field(static=True)  # the number of controls

    def _in_regime(self, regime: Regime, fn: Callable[[Problem], Tree]) -> Tree:
        """`fn` of the regime's problem. The regime is traced, so all are evaluated."""
        options = [fn(member) for member in regimes_of(self.problem)]
        return jax.tree.map(
            lambda *parts: jax.lax.select_n(regime.astype(jnp.int32), *parts), *options
        )

    def flow(
        self, t: Scalar, x: State, u: Float[Array, " n"], regime: Regime
    ) -> tuple[State, Scalar]:
        """The drift between jumps, and the running cost."""
        m = len(x)

        def of(problem: Problem) -> tuple[State, Scalar]:
            A, B, C = problem.dynamics.A, problem.dynamics.B, problem.dynamics.C
            drift = matvec(evaluate(A, (m, m), t, x), x) + matvec(evaluate(B, (m, self.n), t, x), u)
            return drift + evaluate(C, (m,), t, x), running_cost_of(problem.cost, t, x, u)

        return self._in_regime(regime, of)

    def final_cost(self, t: Scalar, x: State, regime: Regime) -> Scalar:
        return self._in_regime(regime, lambda problem: final_cost_of(problem.cost, t, x))

    def diffusion(self, t: Scalar, x: State, regime: Regime) -> Float[Array, "m noises"]:
        """G, with columns of zeros so that every regime has the same number of noises."""

        def of(problem: Problem) -> Array:
            G = problem.dynamics.G
            return evaluate(G, (len(x), 0 if G is None else -1), t, x)

        most = max(of(member).shape[1] for member in regimes_of(self.problem))
        return self._in_regime(
            regime, lambda p: jnp.pad(of(p), ((0, 0), (0, most - of(p).shape[1])))
        )

    def _jumps(self) -> list[tuple[int, Jump]]:
        """Every jump of every regime, with the index of its regime."""
        problems = regimes_of(self.problem)
        return [(i, jump) for i, p in enumerate(problems) for jump in p.dynamics.jumps]

    def rates(self, t: Scalar, x: State, regime: Regime) -> Float[Array, " events"]:
        """The rate of each event, or NaN where a rate or a variance is negative."""
        rates = [jnp.zeros(0)]
        for owner, jump in self._jumps():
            _, rate, _, variance = jump._at(len(x), self.n, t, x)
            rate = jnp.where((rate < 0) | (variance < 0), jnp.nan, rate)
            rates.append(jnp.where(regime == owner, rate, 0))
        if isinstance(self.problem, Regimes):
            count = len(self.problem.problems)
            leaving = generator_at(self.problem.generator, count, t, x)[regime]
            rates.append(jnp.where(jnp.arange(count) == regime, 0, leaving))
        return jnp.concatenate(rates)

    def after(
        self,
        event: Int[Array, ""],
        key: PRNGKeyArray,
        t: Scalar,
        x: State,
        u: Array,
        regime: Regime,
    ) -> tuple[State, Regime]:
        """The state and the regime just after an event."""
        move, first_event = jnp.zeros_like(x), 0
        for _, jump in self._jumps():
            H, rate, mean, variance = jump._at(len(x), self.n, t, x)
            if not len(rate):
                continue
            channel = jnp.clip(event - first_event, 0, len(rate) - 1)
            size = H[channel]
            if jump.symbol != "H3":
                size = matvec(size, x if jump.symbol == "H1" else u)
            mark = _mark(jump, key, mean[channel], variance[channel])
            move += jnp.where(event - first_event == channel, mark * size, 0)
            first_event += len(rate)
        # Past the last channel, an event's number gives the regime that it switches to.
        return x + move, jnp.where(event >= first_event, event - first_event, regime)

    @property
    def jumps_with_control(self) -> bool:
        return any(jump.symbol == "H2" for _, jump in self._jumps())


def _mark(jump: Jump, key: PRNGKeyArray, mean: Scalar, variance: Scalar) -> Scalar:
    """Draw the mark of one jump."""
    if jump.sampler is None:
        return mean + safe_sqrt(variance) * jax.random.normal(key)
    mark = as_array(jump.sampler(key, mean, variance), "the sampler's result")
    if mark.size != 1:
        raise ValueError(
            f"{type(jump).__name__} sampler must return one mark, got shape {mark.shape}. "
            "It is called once a jump, as sampler(key, mean, variance)."
        )
    return mark.reshape(())
