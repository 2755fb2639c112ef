"""Designs of points, and the distributions that turn them into values of variables."""
