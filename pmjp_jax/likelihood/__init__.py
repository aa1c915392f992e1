"""Where an engine meets the warm-up, and the public likelihood functions.

May import the engines, `warm_up` and what lies below them.
"""
