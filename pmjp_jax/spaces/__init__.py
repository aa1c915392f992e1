"""From a model and a table to nested sets of states. Everything here is NumPy, on the host."""
