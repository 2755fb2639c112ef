"""From a study's plan to its rows."""
