"""Warm-up on the host: where the posterior is, which states it needs, and a proposal that fits it.

Nothing found here can change an answer, only the speed at which it comes.
"""
