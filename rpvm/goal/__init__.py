"""What is asked of a model: its objective, losses, constraints and targets."""
