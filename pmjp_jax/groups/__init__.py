"""One model on many data sets, shared over cores, devices and hosts.

May import `sampling`, `analysis` and what lies below them.
"""
