"""What is called: variables, a function or a program, and how a call can fail."""
