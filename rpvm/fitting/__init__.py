"""Fits to data: observations, and how well they determine each parameter."""
