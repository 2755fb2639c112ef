"""Reads what users hand in: observations, tables of points, and earlier results to start from."""
