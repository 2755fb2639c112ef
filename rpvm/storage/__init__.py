"""A study's rows and tables, and reading them back."""
