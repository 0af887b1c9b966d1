"""Any policy as the loop applies it: to all paths at once, within bounds, and with its memory."""

import abc
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jlqgp._common.arrays import Scalar
from jlqgp._problem.clock import Clock
from jlqgp._problem.regimes import AnyProblem
from jlqgp._solvers.feedback import PolicyInput
from jlqgp._solvers.quasi import QuasiPolicy

from .bounds import Bounds
from .columns import (
    MOST_SELECTED,
    Controls,
    RegimeIndices,
    States,
    Time,
    apply_affine,
    apply_own,
    depends_on_state,
    pick,
    times,
)
from .draws import PathKeys
from .switchboard import on_each_path
from .tables import AffineGains, FilterTable, Piece, SolutionGains

Memories = Float[Array, "k paths"]
RegimeGains = Float[Array, "regimes *subdomains n z #paths"]
# The gains at one time, or a `FilterTable`'s matrices, or None for a policy that is a function.
Gains = RegimeGains | list[Float[Array, "i k #paths"]] | None


class ColumnLaw(eqx.Module):
    """One of jlqgp's own feedback laws, which is written for all paths at once."""

    @abc.abstractmethod
    def __call__(self, t: Time, x: States, regime: RegimeIndices) -> Controls: ...

    @abc.abstractmethod
    def on_clock(self, clock: Clock) -> Self:
        """The same law in the clock's local time."""


class HoldsLaw(eqx.Module):
    """A result that `simulate` takes as a policy, and that knows its fastest form."""

    @abc.abstractmethod
    def _law_for(self, problem: AnyProblem, m: int, n: int) -> ColumnLaw | PolicyInput:
        """That form. Raise unless it suits the problem, which has m states and n controls."""


class Subdomains(eqx.Module):
    """A `QuasiPolicy` whose subdomains were solved beforehand."""

    policy: QuasiPolicy
    tables: SolutionGains  # with a first axis for the subdomain

    def __call__(self, t: Scalar) -> Float[Array, "regimes subdomains n z"]:
        return jax.vmap(lambda table: table(t), out_axes=1)(self.tables)


def labels_of(policy: QuasiPolicy, x: States) -> Int[Array, "entries paths"]:
    """The label of each path's subdomain."""
    return jax.vmap(lambda x: policy._label(x).ravel(), 1, 1)(jax.lax.stop_gradient(x))


class Controller(eqx.Module):
    """The control is affine with the `gains` of a table, or else it is `functions["control"]`.

    With a `FilterTable`, the memory is the filter's estimate, and the control is affine in that.
    """

    gains: AffineGains | Subdomains | FilterTable | None
    # Those of a `DynamicPolicy`, by name. A plain function is a "control" that gets no memory.
    functions: dict[str, Callable[..., Array]]
    memory: Float[Array, " k"] | None  # at t0
    bounds: Bounds | None

    @property
    def has_functions(self) -> bool:
        """Whether the control depends on any of the user's functions of the state."""
        is_own = isinstance(self.functions.get("control"), ColumnLaw | None)
        return not is_own or depends_on_state((self.bounds, self.functions))

    @property
    def has_corners(self) -> bool:
        """Whether it is one of jlqgp's own policies whose slope in the state jumps."""
        law = self.functions.get("control")
        return isinstance(self.gains, Subdomains) or isinstance(law, ColumnLaw)

    def gains_at(self, t: Scalar, piece: Piece | None = None) -> Gains:
        if self.gains is None:
            return None
        matrices = self.gains(t, piece) if isinstance(self.gains, SolutionGains) else self.gains(t)
        return jax.tree.map(lambda K: K[..., None], matrices)

    def control(
        self,
        gains: Gains,
        t: Time,
        x: States,
        memory: Memories | None,
        regime: RegimeIndices,
        label: Int[Array, " paths"] | None = None,
    ) -> Controls:
        """The control, within its bounds. A `label` overrules the subdomain of x."""
        if isinstance(law := self.functions.get("control"), ColumnLaw):
            u = law(t, x, regime)
        elif gains is None:
            columns = (x, regime) if memory is None else (x, memory, regime)
            u = on_each_path(self.functions["control"], t, *columns)
        elif isinstance(gains, list):
            assert memory is not None
            u = apply_affine(gains[0], memory)
        elif isinstance(self.gains, Subdomains):
            label = labels_of(self.gains.policy, x)[0] if label is None else label
            u = apply_own(lambda own: _apply_gains(own, x, label), gains, regime)
            u = jnp.where(self.gains.policy._has_row(label), u, jnp.nan)
        else:
            u = _apply_gains(gains, x, regime)
        return u if self.bounds is None else self.bounds.clipped(u, t, x, regime)

    def memory_drift(
        self,
        gains: Gains,
        t: Scalar,
        x: States,
        memory: Memories | None,
        u: Controls,
        regime: RegimeIndices,
    ) -> Memories | None:
        if memory is not None and gains is not None:
            return times(gains[1], jnp.concatenate([x, memory, jnp.ones_like(x[:1]), u]))
        if memory is None or "drift" not in self.functions:
            return None if memory is None else jnp.zeros_like(memory)
        return on_each_path(self.functions["drift"], t, x, memory, u, regime)

    def memory_diffusion(
        self, gains: Gains, t: Scalar, x: States, memory: Memories | None, regime: RegimeIndices
    ) -> Float[Array, "k noises #paths"] | None:
        if memory is not None and gains is not None:
            return gains[2]
        if memory is None or "noise" not in self.functions:
            return None
        return on_each_path(self.functions["noise"], t, x, memory, regime)

    def updated(
        self,
        t: Scalar,
        x: States,
        memory: Memories | None,
        u: Controls,
        keys: PathKeys,
        sample: Int[Array, ""],
        regime: RegimeIndices,
    ) -> Memories | None:
        """The memory just after the sample of this number."""
        if memory is None or "update" not in self.functions:
            return memory
        return on_each_path(
            self.functions["update"], t, x, memory, u, keys.for_update(sample), regime
        )


def narrow_gains(gains: Gains, regime: RegimeIndices) -> Gains:
    """The gains with each path's own as those of a single regime, if there are many regimes."""
    if gains is None or isinstance(gains, list) or len(gains) <= MOST_SELECTED:
        return gains
    return pick(gains, regime)[None]


def _apply_gains(
    gains: Float[Array, "options n z #paths"], x: States, index: RegimeIndices
) -> Controls:
    return apply_own(lambda K: apply_affine(K, x), gains, index)
