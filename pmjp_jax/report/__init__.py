"""A result as one self-contained web page.

May import `plots` and what lies below it.
"""

from .page import write_report

__all__ = ["write_report"]
