"""The evaluator, and the workers on which it makes calls."""
