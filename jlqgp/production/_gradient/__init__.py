"""The expected cost of a line, and its gradient.

`expected_cost` sums three terms: the pathwise derivative (`adjoint`, on a `tape`), a `boundary`
term where a policy is discontinuous, and finite differences for the times of stops.
"""
