"""From a study file to its tables: planning, running and storing."""
