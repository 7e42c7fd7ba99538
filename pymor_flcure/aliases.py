"""Names for the types that the public functions accept."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.parameters.base import Mu

Numbers: TypeAlias = Sequence[complex] | np.ndarray

ModelLike: TypeAlias = LTIModel | SecondOrderModel

# Whatever pyMOR's `Parameters.parse` understands.
MuLike: TypeAlias = Mu | Mapping[str, float | Sequence[float] | np.ndarray] | Sequence[float] | np.ndarray | float

# Shifts; shifts under 'sigma' with directions under 'b' or 'c'; or a model whose mirrored poles are the shifts.
InterpolationData: TypeAlias = Numbers | Mapping[str, Numbers] | LTIModel

# What pyMOR's error analysis passes to `reduce`: the same dimension for each basis, or that dimension alone.
Dims: TypeAlias = Mapping[str, int] | int
