"""One public function for each command, with its result: plan, tune, evaluate, replay, compare."""
