"""A drug is absorbed, turned into a metabolite, and cleared: three rates, decades apart."""

import numpy as np
from scipy.integrate import odeint

# The model does not read the data, so a change to them leaves its evaluations valid.
HOURS = [0.01, 0.019, 0.035, 0.066, 0.12, 0.23, 0.43, 0.81, 1.5, 2.8, 5.3, 9.9, 19, 35, 65, 120]
HOURS += [230, 430, 800, 1500]


def concentrations(p):
    def change(amounts, _):
        absorbed, converted, cleared = amounts * [p["absorption"], p["conversion"], p["clearance"]]
        return [-absorbed, absorbed - converted, converted - cleared]

    _, drug, metabolite = odeint(change, [1.0, 0.0, 0.0], [0, *HOURS], rtol=1e-9, atol=1e-11)[1:].T
    half_life = np.log(2) / p["clearance"]
    return {"hours": HOURS, "drug": drug, "metabolite": metabolite, "half_life": half_life}
