"""The benchmark. Every figure is a ratio of times taken within one run."""
