"""Users' own code and data: finding it, telling when it changed, and taking it to other nodes."""
