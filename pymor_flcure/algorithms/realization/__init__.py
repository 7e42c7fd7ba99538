"""ROMs that are projections: by balancing, by IRKA, and on one basis for many parameter values.

In goes a `SampledModel`, or for parameters the full model. Out come the bases `W` and `V` with the projected model.
Unlike those of the cascade, these ROMs may be unstable.

Start reading at `balancing.py`.
"""
