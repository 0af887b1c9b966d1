"""Estimates with their errors: means over simulated paths, and Weibull fits of logged lives."""
