"""The driver: run any kernel in chunks, over chains and devices, and return inference data.

May import `kernels` and what lies below it, but no engine.
"""
