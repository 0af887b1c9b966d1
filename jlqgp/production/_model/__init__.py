"""What a line is: the plant as arrays, its flows and lifetimes, and its form as an LQGP problem.

Throughout production, shapes use K for stages, W for workstations and P for the paths that run side
by side. PM is preventive maintenance, and a stop is a repair or a PM. Numbers in brackets are the
paper's equations.
"""
