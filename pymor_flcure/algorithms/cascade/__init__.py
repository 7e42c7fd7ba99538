"""The paper's method: FLPORK and FLCURE.

In go shifts with directions, and a response. Out comes the stable ROM with those poles whose error on the band is
least, step by step, with that error.

Start reading at `chain.py`, which gives `A_r` and `B_r`, and `fit.py`, which gives `C_r`. `state.py` joins the two,
and `growth.py` is the loop that adds steps.
"""
