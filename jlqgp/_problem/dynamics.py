"""The linear dynamics, and the numbers of states and controls that they imply."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol, TypeVar

import equinox as eqx
import jax

from jlqgp._common.arrays import ArrayInput

from .channels import AffineNoise, Channel, Jump
from .checks import check_shape, shape_of
from .coefficients import Coefficient, CoefficientInput
from .cost import Cost
from .fields import check_shapes, declared, set_coefficients
from .limits import check_limit

SomeChannel = TypeVar("SomeChannel", bound=Channel)


class StateSpaceLike(Protocol):
    """A linear system of python-control or SciPy. A `dt` of 0 or None means continuous time."""

    @property
    def A(self) -> ArrayInput: ...

    @property
    def B(self) -> ArrayInput: ...

    @property
    def dt(self) -> float | None: ...


class Dynamics(eqx.Module):
    """Linear dynamics with noise and jumps: `dX = (A X + B U + C) dt + G dW + jumps + noises`.

    The state X has m entries and the control U has n. W is a standard Wiener process.

    Each coefficient is a number, an array or a nested list, or varies by `piecewise`,
    `interpolated`, `time_varying` or `state_dependent`. A number stands for a single entry, and a
    vector for a single row or column. What is left out is zero.

    Args:
        A: how the state drives itself, of shape (m, m).
        B: how the control drives the state, of shape (m, n).
        C: a constant drift, of shape (m,). It is not the output matrix of a state-space model.
        G: how the noise drives the state, with m rows and a column for each independent noise.
        jumps: any number of `StateJump`, `ControlJump`, `AdditiveJump` and `AffineJump` channels.
        noises: any number of `AffineNoise` channels, for noise that grows with the state or the
            control. Use them in place of a G that is proportional to the state: `solve` can only
            freeze that, and so misses what the noise should do to the gain.

    Raises:
        ValueError: a coefficient is not finite, or the shapes disagree.

    Example:
        >>> import jlqgp
        >>> kicks = jlqgp.AdditiveJump([0, 1], rate=0.5, mean=0.0, variance=1.0)
        >>> spring = jlqgp.Dynamics(A=[[0, 1], [-1, 0]], B=[[0], [1]], G=[0, 0.3], jumps=[kicks])
        >>> spring.B.shape, len(spring.jumps)
        ((2, 1), 1)
    """

    A: Coefficient = declared("m m", required=True)
    B: Coefficient = declared("m n", required=True)
    C: Coefficient | None = declared("m")
    G: Coefficient | None = declared("m noises")
    jumps: tuple[Jump, ...] = ()
    noises: tuple[AffineNoise, ...] = ()

    def __init__(
        self,
        A: CoefficientInput,
        B: CoefficientInput,
        C: CoefficientInput | None = None,
        G: CoefficientInput | None = None,
        jumps: Sequence[Jump] | Jump = (),
        noises: Sequence[AffineNoise] | AffineNoise = (),
    ) -> None:
        set_coefficients(self, locals())
        wanted = "a StateJump, ControlJump, AdditiveJump or AffineJump"
        self.jumps = _as_channels(jumps, Jump, "jumps", wanted)
        self.noises = _as_channels(noises, AffineNoise, "noises", "an AffineNoise")
        sizes(self)

    @classmethod
    def from_statespace(
        cls,
        system: StateSpaceLike,
        *,
        C: CoefficientInput | None = None,
        G: CoefficientInput | None = None,
        jumps: Sequence[Jump] | Jump = (),
        noises: Sequence[AffineNoise] | AffineNoise = (),
    ) -> Dynamics:
        """Take A and B from a continuous-time `StateSpace` of python-control or SciPy.

        Args:
            system: the state-space model. Its output matrices are not used.
            C: a constant drift, of shape (m,). It is not the system's output matrix.
            G, jumps, noises: the noise and the jumps, as in `Dynamics`.

        Returns:
            The dynamics with the system's A and B.

        Raises:
            ValueError: the system has no A and B, or is in discrete time.

        Example:
            >>> import jlqgp
            >>> from scipy.signal import StateSpace
            >>> jlqgp.Dynamics.from_statespace(StateSpace(-1, 1, 1, 0), G=0.5).A.tolist()
            [[-1.0]]
        """
        if not (hasattr(system, "A") and hasattr(system, "B")):
            raise ValueError(
                f"Expected a state-space system with A and B, got {type(system).__name__}. "
                "Convert it with control.ss(system)."
            )
        if getattr(system, "dt", None):
            raise ValueError(
                f"The system is in discrete time (dt = {system.dt}). Pass a continuous-time one."
            )
        return cls(system.A, system.B, C, G, jumps, noises)

    @property
    def _channels(self) -> dict[str, Jump | AffineNoise]:
        """Every jump and noise, under its name in errors."""
        named: dict[str, Jump | AffineNoise] = {}
        first = 0
        for jump in self.jumps:
            last = first + jump._count_merged
            named[f"jumps[{first}]" if last == first + 1 else f"jumps[{first}:{last}]"] = jump
            first = last
        return named | {f"noises[{i}]": noise for i, noise in enumerate(self.noises)}

    @property
    def _is_multiplicative(self) -> bool:
        """Whether a noise or a jump grows with the state or the control."""
        return any(channel._amplitudes.is_multiplicative for channel in self._channels.values())

    @property
    def _has_noisy_control(self) -> bool:
        """Whether a noise or a jump grows with the control, so that R̂ depends on S."""
        return any(c._amplitudes.control is not None for c in self._channels.values())


def _as_channels(
    given: object, kind: type[SomeChannel], name: str, wanted: str
) -> tuple[SomeChannel, ...]:
    channels = tuple(given) if isinstance(given, Sequence) else (given,)
    for i, channel in enumerate(channels):
        if not isinstance(channel, kind):
            other = "noises" if name == "jumps" else "jumps"
            hint = f" Pass it in {other}=." if isinstance(channel, Channel) else ""
            raise ValueError(f"{name}[{i}] must be {wanted}, got {type(channel).__name__}.{hint}")
    return channels  # pyright: ignore[reportReturnType]


def as_dynamics(dynamics: Dynamics | StateSpaceLike) -> Dynamics:
    """Accept `Dynamics` as it is, and convert a state-space model."""
    if isinstance(dynamics, Dynamics):
        return dynamics
    if hasattr(dynamics, "dt"):
        return Dynamics.from_statespace(dynamics)
    raise ValueError(
        f"dynamics must be a jlqgp.Dynamics or a StateSpace, got {type(dynamics).__name__}."
    )


def sizes(dynamics: Dynamics, cost: Cost | None = None) -> tuple[int, int]:
    """Check every shape, and return the numbers of states and controls.

    They are (0, 0) if A or B depends on a state that is not yet given.
    """
    A, B = shape_of(dynamics.A, "A"), shape_of(dynamics.B, "B")
    if A is None or B is None:
        return 0, 0
    m = max(A[-1], 1) if A else 1
    check_shape(dynamics.A, "A", (m, m), "a row and a column for each state")
    # A vector B is a row if there is one state, and otherwise a column. So is a vector G below.
    n = max(B[-1] if len(B) > 1 else math.prod(B) if m == 1 else 1, 1)
    check_shape(dynamics.B, "B", (m, n), "a row for each state and a column for each control")
    check_limit(m, "states", "A")
    check_limit(n, "controls", "B")
    if dynamics.G is not None and (G := shape_of(dynamics.G, "G")) is not None:
        noises = G[-1] if len(G) > 1 else math.prod(G) if m == 1 else 1
        why = "a row for each state and a column for each noise"
        check_shape(dynamics.G, "G", (m, noises), why)
    check_limit(_count_channels(dynamics), "channels", "Dynamics")
    for place, channel in dynamics._channels.items():
        channel._check_shapes(m, n, place)
    why = f"the shape for the {m} states and {n} controls of A and B"
    for module in (dynamics,) if cost is None else (dynamics, cost):
        check_shapes(module, {"m": m, "n": n}, why)
    return m, n


def _count_channels(dynamics: Dynamics) -> int:
    shapes = (shape_of(jump.rate, f"jumps[{i}].rate") for i, jump in enumerate(dynamics.jumps))
    return len(dynamics.noises) + sum(math.prod(shape or ()) for shape in shapes)


def state_count(dynamics: Dynamics, cost: Cost) -> int:
    """The number of states, as far as the constant coefficients tell it, and otherwise 0."""
    square_or_vector = dynamics.A, dynamics.C, cost.Q2, cost.Q1, cost.Sf, cost.Df, cost.x_ref
    for coefficient in square_or_vector:
        if isinstance(coefficient, jax.Array):
            return max(coefficient.shape, default=1)
    for coefficient in (dynamics.B, dynamics.G):
        if isinstance(coefficient, jax.Array) and (coefficient.ndim == 2 or coefficient.size == 1):
            return len(coefficient) if coefficient.ndim else 1
    return sizes(dynamics)[0]
