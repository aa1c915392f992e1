"""The likelihood on fixed state sets, for many parameter sets at once.

Within `truncation`, may import `sets`.
"""
