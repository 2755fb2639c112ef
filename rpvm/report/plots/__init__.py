"""The figures, one a file. None touches pyplot or changes matplotlib's settings."""
