"""The benchmarks that `experiments/speed.py` runs, and their peers."""
