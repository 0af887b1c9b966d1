"""Tuning weights against any loss: the one Optax loop, and the constraints that it keeps.

`tune` checks the request and runs `search`, which takes the steps. `constraints` maps weights to
free parameters, `optimizer` serves Optax, `pressure` notices a weight that is held back, and
`result` lets a search be resumed.
"""
