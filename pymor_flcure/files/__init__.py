"""Models from files, and results to files.

In goes a path. One reader a format turns it into named `Variable`s, and `interpret.py` decides which of them form the
model. The export of a finite-element program becomes an `Assembly`, to which `completion.py` adds ports and damping.

Start reading at `load.py`, or for the way out at `save.py`.
"""
