"""The paper's experiments, on any sampler: `bbmark eval` and `bbmark plan`."""
