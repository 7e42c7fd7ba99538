"""Norms of models and of their differences."""

import numpy as np
import oracle
import pytest
from matplotlib.figure import Figure
from pymor.models.examples import heat_equation_1d_example
from pymor.models.iosys import LTIModel
from support import factorizations, random_model

from pymor_flcure import FLCUREReductor, FLLTIModel, FLWarning, fl_h2_error, fl_h2_norm, plot_response
from pymor_flcure.models.examples import cantilever_example, convection_diffusion_example

BAND = (2, 6)


@pytest.mark.parametrize('band', [BAND, (0, 1), [(1, 2), (5, 30)], (3, np.inf), (0, np.inf)])
def test_norm(path, band):
    fom = random_model(D=np.isfinite(band).all())
    assert fl_h2_norm(fom, band) == pytest.approx(oracle.norm(fom, band), rel=1e-9)


def test_feedthrough_on_an_unbounded_band():
    fom = random_model()
    assert fl_h2_norm(fom, (1, np.inf)) == np.inf
    assert fl_h2_error(fom, FLCUREReductor(fom, (1, np.inf)).reduce(rtol=1e-3), (1, np.inf)) < np.inf


@pytest.mark.parametrize('large', [False, True])
def test_tiny_error_is_accurate(large):
    fom, band = (convection_diffusion_example(30), (10, 1000)) if large else (random_model(), BAND)
    p, m, size = fom.dim_output, fom.dim_input, fl_h2_norm(fom, band)
    bump = LTIModel.from_matrices(-np.eye(1), np.ones((1, m)), np.ones((p, 1)))
    bump = bump.with_(C=bump.C * (1e-10 * size / oracle.norm(bump, band)))
    near = LTIModel.from_matrices(*(fom + bump).to_matrices(format='csc' if large else 'dense'))
    assert fl_h2_error(fom, near, band) == pytest.approx(1e-10 * size, rel=1e-2)
    assert (FLLTIModel.from_model(fom, band) - near).h2_norm() == pytest.approx(1e-10 * size, rel=1e-2)


def test_error_reuses_the_surrogate():
    fom, band = convection_diffusion_example(30), (10, 1000)
    rom = FLCUREReductor(fom, band).reduce(rtol=1e-6)
    before, limited = factorizations(fom, band), FLLTIModel.from_model(fom, band)
    expected = oracle.error(fom, rom, band)
    for difference in (limited - rom, rom - limited, -limited + rom, (limited - rom).with_(name='error')):
        assert difference.h2_norm() == pytest.approx(expected, rel=1e-2)
    assert factorizations(fom, band) == before == 1


@pytest.mark.parametrize('mu', [0.3, [0.3], {'diffusion': 0.3}])
def test_plain_mu_beside_a_fixed_rom(mu):
    fom = heat_equation_1d_example().to_lti()
    rom = random_model(order=3, inputs=fom.dim_input, outputs=fom.dim_output)
    fixed = LTIModel.from_matrices(*oracle.matrices(fom, fom.parameters.parse(0.3)))
    expected = pytest.approx(oracle.error(fixed, rom, BAND, rtol=1e-9))
    assert fl_h2_error(fom, rom, BAND, mu) == expected and fl_h2_error(rom, fom, BAND, mu) == expected
    omega, gain = plot_response(fom, rom, BAND, mu=mu, ax=Figure().subplots()).lines[0].get_data()
    assert gain[::100] == pytest.approx(np.linalg.norm(oracle.Transfer(fixed)(omega[::100]), axis=(1, 2)))
    with pytest.raises(ValueError, match='mu'):
        fl_h2_error(fom, rom, BAND)


def test_uncertain_distance_is_not_called_a_norm():
    with pytest.warns(FLWarning, match='distance between the models.*Rounding'):
        fl_h2_error(cantilever_example(2000), cantilever_example(2000), (500, 5000))
