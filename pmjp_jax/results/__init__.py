"""Results as ArviZ inference data: building, saving, reading and judging them.

May import `problem` and what lies below it.
"""

from .adapter import add_group, group_of
from .contents import EFFORT_ATTRIBUTE, KEY_STATS, build_result, checked_draws, load_inputs, posterior_draws
from .diagnostics import convergence_problems, summary
from .files import check_writable, load_result, save_result

__all__ = [
    "EFFORT_ATTRIBUTE",
    "KEY_STATS",
    "add_group",
    "build_result",
    "check_writable",
    "checked_draws",
    "convergence_problems",
    "group_of",
    "load_inputs",
    "load_result",
    "posterior_draws",
    "save_result",
    "summary",
]
