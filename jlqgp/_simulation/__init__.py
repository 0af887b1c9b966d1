"""Monte Carlo paths of the true jump diffusion under any policy, and the gradients of their means.

In the order of a call:

    simulate, dynamic_policy    check the request
    prepare, step_size, grid    lay out what all paths share, and choose their steps
    sampling, setup, path_loop  run the paths in chunks, each side by side on one grid
    step, flow, noise, draws    take one step, with its noise and events
    watch, between_steps        judge the steps
    outcome                     say why a run failed
    paths, estimates            hold the result, whose `standard_error` has a module of its own

A step evaluates the problem by `process` and `events`, and the policy by `controller`, `tables` and
`resolving`, on arrays that `columns` describes. `variate` adds the control variate.
`switchboard` lists the steps in a user's functions, and `discontinuities` and `crossings` give the
gradient's terms for them and for the edges of subdomains. `rare_events` and `small_variances` call
for further paths, which `companions` weighs into a mean. `restrictions` refuses wrong slopes.
"""
