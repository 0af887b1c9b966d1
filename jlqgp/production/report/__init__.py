"""The HTML report of a plan, a comparison or a replay.

`_write` checks the request and renders a template. `_pages` gathers the values for it, from the
curves of `_bands`, the plots of `_plots` and the plant's description in `_inputs`.
"""
