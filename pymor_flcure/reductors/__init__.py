"""The public reductors. Each checks its arguments, calls down into `algorithms`, and builds a pyMOR model.

`base.py` has what all share. `cascade.py` is the base of FLCURE and FLPORK, and `petrov_galerkin.py` that of FLBT and
FLIRKA. Start reading at `pork.py`, the shortest.
"""
