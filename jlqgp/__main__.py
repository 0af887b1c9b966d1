"""`python -m jlqgp`."""

from .cli import run

run()
