"""A model and a table together, as arrays: the intervals of each series, and the distinct steps that they come to.

May import `model` and `data`. It is index arithmetic on the host, and none of it belongs to one engine.
"""
