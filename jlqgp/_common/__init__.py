"""Small helpers that every other folder may use: arrays, statuses, display and plain checks."""
