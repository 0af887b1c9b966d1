"""The public solvers and their results: finite horizon, steady state, moments and batches.

Each checks its arguments, picks an equation, has `_ode` integrate it, and wraps the outcome.
"""
