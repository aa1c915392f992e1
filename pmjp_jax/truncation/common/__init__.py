"""One state set for the whole table, where that is small: intervals share their solves, and the error is bounded."""
