"""One public function for each command, with its result and the parts that make it up."""
