"""Models from files, and results to files.

In goes a path. One reader a format turns it into named `Variable`s, and `interpret.py` decides which of them form the
model. Out comes an |LTIModel| or a |SecondOrderModel|.

Start reading at `load.py`.
"""
