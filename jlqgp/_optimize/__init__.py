"""Policies for problems whose coefficients depend on the state, or whose control is bounded.

`start` solves LQGP models of the problem about its own paths. `descent` tunes the resulting `law`
on simulated paths, and `verdict` measures it on fresh ones.
"""
