"""Records of stops: event lists for `replay`, and downtime logs for `fit`.

`_records` reads tables of any shape into stops. What it does not know it never guesses, but
asks. `_events` hands the stops to a replay, and `_fit` to `production/_fitting/`.
"""
