"""The infinite horizon: the stabilising solution of the algebraic equations.

`algebraic` finds S by Newton's iteration, from a `stabilising_start`, with the linear solves of
`linearised`. `regulator` adds D, the gain and the long-run cost, and `kalman` a sensor's filter.
"""
