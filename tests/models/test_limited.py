"""The band-limited model."""

import oracle
import pytest
from pymor.models.examples import heat_equation_1d_example
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from support import maybe_unstable, random_model

from pymor_flcure import FLBTReductor, FLLTIModel, fl_h2_error

BAND = (2, 6)


def test_limited_quantities(path):
    fom = random_model()
    limited = FLLTIModel.from_model(fom, BAND)
    assert isinstance(limited, LTIModel)
    assert limited.hsv()[:8] == pytest.approx(oracle.singular_values(fom, BAND)[:8], rel=1e-6)
    assert limited.gramian('o_dense') == pytest.approx(oracle.gramians(fom, BAND)[1], abs=1e-7)
    assert limited.hinf_norm() == pytest.approx(oracle.peak(fom, None, BAND), rel=1e-4)
    with maybe_unstable():
        assert oracle.relative_error(FLBTReductor(fom, BAND).reduce(6), BTReductor(limited).reduce(6), BAND) < 1e-7


def test_limited_model_with_parameters():
    fom = heat_equation_1d_example().to_lti()
    limited = FLLTIModel.from_model(fom, BAND)
    for mu in map(fom.parameters.parse, (0.1, 2.)):
        fixed = LTIModel.from_matrices(*oracle.matrices(fom, mu))
        assert limited.h2_norm(mu=mu) == pytest.approx(oracle.norm(fixed, BAND), rel=1e-9)
        assert limited.hsv(mu=mu)[:2] == pytest.approx(oracle.singular_values(fixed, BAND)[:2], rel=1e-6)
        assert limited.hinf_norm(mu=mu) == pytest.approx(oracle.peak(fixed, None, BAND), rel=1e-6)


def test_nothing_stale_survives():
    fom, other = random_model(D=False), random_model(1, inputs=3, outputs=2)
    limited = FLLTIModel.from_model(fom, BAND)
    norm, hsv = limited.h2_norm(), limited.hsv()
    doubled = limited.with_(B=limited.B * 2)
    assert doubled.h2_norm() == pytest.approx(2 * norm) and doubled.hsv()[:5] == pytest.approx(2 * hsv[:5])
    assert limited.with_(band=(0, 1)).h2_norm() == pytest.approx(oracle.norm(fom, (0, 1)))
    total = limited + limited
    assert total.h2_norm() == pytest.approx(2 * norm) and total.with_(C=total.C * 2).h2_norm() == pytest.approx(
        4 * norm
    )
    assert (limited * other).h2_norm() == pytest.approx(oracle.norm(fom * other, BAND))
    assert (limited - fom).h2_norm() == 0


def test_mismatches_are_refused():
    fom = random_model()
    with pytest.raises(ValueError, match='different bands'):
        FLLTIModel.from_model(fom, BAND) - FLLTIModel.from_model(fom, (1, 2))
    with pytest.raises(ValueError, match='inputs'):
        fl_h2_error(fom, random_model(inputs=1), BAND)
    with pytest.raises(ValueError, match='typ'):
        FLLTIModel.from_model(fom, BAND).gramian('c_lrcf')
