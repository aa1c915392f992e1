"""A model and a table together: independent segments, counters, and the lattice of counts.

May import `model` and `data`. All of it is NumPy, and none of it belongs to one engine.
"""
