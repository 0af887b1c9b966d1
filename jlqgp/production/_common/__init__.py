"""What the model, the readers and the reports share: wording, warnings, limits and clocks."""
