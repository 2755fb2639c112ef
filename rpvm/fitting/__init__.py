"""How well the data determine each parameter of a fit."""
