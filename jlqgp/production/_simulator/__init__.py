"""The exact, event-driven simulator of a line, for every policy and for replays.

`loop` takes one event a step, on many paths side by side. `simulate` is the way in for the metrics
of many paths, and `step_log` for every step of a few.
"""
