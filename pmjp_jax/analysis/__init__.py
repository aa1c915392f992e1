"""What is computed from a model, a table and usually a posterior.

May import `likelihood` and what lies below it, but neither `kernels` nor `sampling`.
"""
