"""What the report says of samples. It speaks to the model's owner, of outputs and variables."""
