"""What models have given, and each run's order of answers."""
