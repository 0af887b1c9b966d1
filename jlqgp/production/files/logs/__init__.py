"""Records of stops: event lists for `replay`, and downtime logs for `fit`."""
