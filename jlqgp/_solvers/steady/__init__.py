"""The infinite horizon: the stabilising solution of the algebraic equations.

`algebraic` finds S by Newton's iteration, from a `stabilising_start`, with the linear solves of
`linearised`. `regulator` adds D and the gain, `long_run` the cost, and `kalman` a sensor's filter.
`free_modes` takes out the modes that do not matter, and `unseen` puts them back into the filter.
`screening` spares other problems that code.
"""
