"""Which states an interval needs: boxes, their growth, and nested truncations. All of it is NumPy.

May import nothing else of `truncation`.
"""
