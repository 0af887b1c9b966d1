"""What a line is: the plant as arrays, its flows and lifetimes, and its form as an LQGP problem."""
