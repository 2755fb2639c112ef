"""The parts of the adaptive method. `methods/adaptive.py` puts them together."""
