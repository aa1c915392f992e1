"""Series parameters, integrated out series by series, so that the samplers see only what all series share.

May import both engines and what lies below them.
"""
