"""The generated models."""


import numpy as np
import pytest

from pymor_flcure.models.examples import (
    cantilever_example,
)


def test_cantilever_has_its_textbook_frequency():
    poles = cantilever_example(20, damping=1e-4).poles()
    assert np.abs(poles).min() == pytest.approx(1.875104**2 * np.sqrt(210e9 * 0.02**2 / 12 / 7850), rel=1e-5)
