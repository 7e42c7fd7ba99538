"""The mathematics, laid out by stage: model → surrogate → samples → poles → cascade → ROM.

From the top, where each may import only from those below it:

- `norms`, `gramians`: what a user measures.
- `poles`: chooses the poles and directions of a ROM.
- `cascade`: the paper's method, which turns poles and directions into the best ROM for them.
- `realization`: ROMs that are projections, by balancing, IRKA or a greedy basis.
- `surrogate`: a small stand-in for a model on a band.
- `sampling`: small dense models, and their samples and integrals on a band.

"The paper" is U. Zulfiqar, V. Sreeram and X. Du, "Adaptive Frequency-limited H2-Model Order Reduction".
"""
