"""What a user states: coefficients, jump channels, dynamics, cost and regimes, and their checks."""
