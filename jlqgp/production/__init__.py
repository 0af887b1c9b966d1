"""Plan a production line whose workstations fail and need preventive maintenance (PM).

A line is a series of stages that make one product, with a buffer after each stage and one or more
workstations side by side in it. A `Plant` describes the line, its demand and its costs. A `Policy`
is a rule that sets the rate of each stage. An exact, event-driven simulator gives a policy's cost
on random paths, and the gradient of that cost tunes the policy's weights.

Where to start:
    Describe a line: `init` writes an example plant file, `check` shows how a file is read,
        `read_plant` loads it, and `fit` estimates failure and repair times from a log of stops.
    Decide what to run: `plan` tunes a policy, tests it against simple rules and gives a shift plan.
        `write_report` turns the result into a web page. `promise` dates one more order.
    Start from today: `read_status` gives a `LineState`, to pass as `start`.
    Study policies: `evaluate`, `tune`, `compare` (what-ifs) and `replay` (recorded stops).
        `read_policy` and `write_policy` keep a policy in a file.
    Work in JAX: `simulate` gives the metrics of every path, and `expected_cost` a mean that
        `jax.grad` can differentiate. `paper_problem` gives the line as a `jlqgp.Problem`.

The policies are `TargetPolicy` (the default), `QuotaPolicy` (that for machines which run on or
off), `PaperPolicy`, `HedgingPolicy`, `CatchUpPolicy`, `DemandPolicy` and `FlatOutPolicy`. "The
paper", and equation numbers in brackets, refer to Westman, Hanson and Boukas, "Optimal Production
Scheduling for Manufacturing Systems with Preventive Maintenance in an Uncertain Environment"
(2001).

Times are in hours and rates in pieces an hour. In shapes, K counts the stages and W the
workstations. Precision follows JAX's setting; enable float64, as the command line does. Bad input
raises `InputError`.

Example:
    >>> import jax
    >>> from jlqgp import production
    >>> jax.config.update("jax_enable_x64", True)
    >>> plant = production.read_plant(production.init("tandem").plant)
    >>> policy = production.HedgingPolicy(stock=[100, 40])
    >>> metrics = production.evaluate(plant, policy, paths=3000)
    >>> round(metrics.output.mean, -2)  # 20 pieces an hour for 60 hours
    1200.0
"""

import lazy_loader as _lazy

# The public names are listed in __init__.pyi. Loading them late lets `jlqgp check` do without JAX.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
