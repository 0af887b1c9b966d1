"""The commands that plan, tune, simulate, replay and compare."""
