"""Integrating a matrix differential equation with Diffrax, and reading the result at any time.

`driver.integrate` is the way in, and a `Trajectory` comes out. This folder sees an equation only
through the abstract `Equation`, so it knows nothing of S, D and E. The exception is `doubling`,
which composes the exact flows that `_equations` gives for constant coefficients.
"""
