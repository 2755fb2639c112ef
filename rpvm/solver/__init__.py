"""The solvers. Nothing here knows of studies, Ray, pandas or plots."""
