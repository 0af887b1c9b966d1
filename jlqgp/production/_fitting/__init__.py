"""From logged stops to lives, from lives to estimates, and the checks of those estimates.

`log` puts the stops in working hours, once `strays` has set mistyped years aside. `cuts` joins the
pieces of one stop, `history` takes lives and repairs from the stops, `estimates` fits those with
`weibull`, and `checks` holds the result against the log. Nothing here reads a file.
"""
