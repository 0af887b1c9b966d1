"""The commands that read and write files, and simulate nothing."""
