"""The model to fit. It predicts what was measured, and rpvm compares the two."""

import numpy as np
import pandas as pd

MINUTES = pd.read_csv("measured.csv")["minutes"].to_numpy()


def cooling(p):
    """Replace this with your own model, which must predict a value for each row of the data.

    `p` is a dict with a value for each parameter in study.toml. The example's data were made with
    initial = 88, room = 21 and time_constant = 18, and noise with a standard deviation of 0.4.
    """
    decay = np.exp(-MINUTES / p["time_constant"])
    return {"temperature": p["room"] + (p["initial"] - p["room"]) * decay}
