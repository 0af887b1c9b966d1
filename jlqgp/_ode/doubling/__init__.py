"""Solving by doubling, for coefficients that are constant between breaks.

`advance` crosses one interval in a time that grows with the logarithm of its length. `pieces` does
so from break to break, and `DoubledOutput` from the last break to any time that is read. Where P is
needed all along the horizon, for the noise term of E or as a table, `DoublingSteps` takes exact
steps inside Diffrax.
"""
