"""Compiled loops, most of them written in `lanes`. They are imported when needed, as numba is slow to.

Each works in the precision of its arrays, and fills those that its caller gives. numba's cache follows only
the file of the loop that Python calls, so touch every file here after a change to one.
"""

LANES = 8
