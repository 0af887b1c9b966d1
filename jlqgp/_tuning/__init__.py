"""Tuning weights against any loss: the one Optax loop, and the constraints that it keeps."""
