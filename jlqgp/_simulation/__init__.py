"""Monte Carlo paths of the true jump diffusion under any policy, and the gradients of their means.

`simulate` checks the request, `setup` lays out what the paths share, `path_loop` runs them side by
side, and `step` advances one of them. `process` evaluates the problem at a path's current state,
and `paths` holds the result.
"""
