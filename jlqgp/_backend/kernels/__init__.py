"""Whole loops as single kernels on a CPU."""
