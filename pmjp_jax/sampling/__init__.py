"""The driver: run any kernel in chunks, over chains and devices, and return inference data."""
