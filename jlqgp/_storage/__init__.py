"""Saving a solution or an optimised policy as plain arrays, and loading it again."""
