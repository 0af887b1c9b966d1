"""Linear-quadratic control under Gaussian noise and Poisson jumps (LQGP), in JAX.

The state X and the control U obey

    dX = (A X + B U + C) dt + G dW + jumps + noises

and the cost is quadratic in both. jlqgp finds the feedback of least expected cost, judges any
policy exactly or by simulation, and differentiates all of these.

    State a problem     Problem, Dynamics, Cost, Regimes, product_chain
    Add jumps or noise  AdditiveJump, StateJump, ControlJump, AffineJump, AffineNoise
    Vary a coefficient  piecewise, interpolated, time_varying, state_dependent
    Solve               solve, steady_state, QuasiPolicy
    Use a sensor        Sensor, output_feedback
    Go beyond LQGP      optimize, for bounds and coefficients that depend on the state
    Judge a policy      moments, steady_moments, simulate, DynamicPolicy
    Tune weights        tune
    Work in batches     solve_batch, map_batch
    Read the results    Solution, SteadyState, OutputFeedback, OptimizedPolicy, Moments,
                        SteadyMoments, Paths, Tuning, Status
    Keep a result       save, load

Each name has its own help; start with `help(jlqgp.solve)`. Throughout, m is the number of states
and n the number of controls. Problems and results are Equinox modules, so they pass through
`jax.jit`, `jax.vmap` and `jax.grad`. Precision follows JAX's `jax_enable_x64`.

`jlqgp.production` plans a manufacturing line with this core, and `jlqgp --help` describes its
command line.

Example:
    >>> import jlqgp
    >>> dynamics = jlqgp.Dynamics(A=0.0, B=1.0, G=1.0)
    >>> problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=1.0, R2=1.0), tf=1.0)
    >>> round(jlqgp.solve(problem).gain(0.0).item(), 2)
    0.76
"""

import lazy_loader as _lazy

# It notes which code is installed, and must do so before any of that code is loaded.
from ._common import installation as _installation  # noqa: F401

# The public names are listed in __init__.pyi. Loading them late lets `jlqgp check` do without JAX.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
