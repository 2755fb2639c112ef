"""Starting and joining Ray, and SLURM. No other folder imports Ray."""

import logging

# In a notebook, Ray's import asks for widgets that we do not use.
logging.getLogger("ray.widgets.util").setLevel(logging.WARNING)
