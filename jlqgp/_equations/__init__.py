"""The right sides of S, D and E, regimes included: the only place that knows them."""
