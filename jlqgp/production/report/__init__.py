"""The HTML page of a plan, a comparison or a replay."""
