"""Monte Carlo paths of the true jump diffusion under any policy, and the gradients of their means.

`simulate` checks the request, `setup` lays out what the paths share, `path_loop` runs them side by
side, and `step` moves one of them on. `process` evaluates the problem at the live state.
"""
