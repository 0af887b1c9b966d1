"""Records of stops: event lists for `replay`, and downtime logs for `fit`.

`_records` reads tables of any shape into stops, and asks all that is in doubt at once. `_events`
hands those to a replay. For a fit, `_log` puts them in working hours, `_history` cuts them into
lives, `_estimates` fits those, and `_checks` holds the result against the log.
"""
