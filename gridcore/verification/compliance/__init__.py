"""Each site's readings, held against what was in force.

Some sites are judged at once, with numpy. They share one axis of time, on which a *key* is a
site's place among them in its high bits, and seconds since 1970 in its low bits.
"""
