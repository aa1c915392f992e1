"""Paths of the hidden process given the data, for the Gibbs samplers and for `sample_paths`.

Within `truncation`, may import `sets`.
"""
