"""Our reductor in place of pyMOR's, on the model of each of its linear input-output demos."""

import contextlib
import importlib

import matplotlib
import numpy as np
import oracle
import pytest
from pymor.models.interface import Model
from pymor.models.iosys import LTIModel
from pymor.models.transfer_function import TransferFunction

from pymor_flcure import FLCUREReductor

# The band, the parameter value, and the first thing that the demo hands its model to.
DEMOS = {
    'dd_heat': ((0.1, 1e4), None, 'run_mor_method_dd'),
    'dd_parametric_heat': ((0.1, 1e4), 30, 'run_mor_method_dd_param'),
    'delay': ((0, 20), None, 'fom_properties'),
    'era': ((0, np.pi / 0.1), None, 'compute_markov_parameters'),
    'heat': ((0, 1e3), None, 'fom_properties'),
    'parametric_delay': ((0, 20), 0.1, 'fom_properties_param'),
    'parametric_heat': ((0.1, 1e3), 1, 'fom_properties_param'),
    'parametric_string': ((0, 3), 5, 'fom_properties_param'),
    'parametric_synthetic': ((3, 300), 0.5, 'fom_properties_param'),
    'phlti': ((0.1, 2), None, 'BTReductor'),
    'string_equation': ((0, 10), None, 'fom_properties'),
    'unstable_heat': ((0.1, 1e3), None, 'fom_properties'),
}


class Handed(Exception):
    pass


def model_of(name, monkeypatch):
    def take(model, *_, **__):
        raise Handed(model)

    demo = importlib.import_module(f'pymordemos.{name}')
    monkeypatch.setattr(demo, DEMOS[name][2], take)
    monkeypatch.setattr(demo, 'set_log_levels', lambda levels: None, raising=False)
    monkeypatch.setattr(Model, 'visualize', lambda *_, **__: None)
    with pytest.raises(Handed) as handed, contextlib.redirect_stdout(None), matplotlib.rc_context():
        demo.main()
    return handed.value.args[0]


@pytest.mark.parametrize('name', DEMOS)
def test_demo(name, monkeypatch):
    fom, (band, value, _) = model_of(name, monkeypatch), DEMOS[name]
    mu = fom.parameters.parse(value)
    rom = FLCUREReductor(fom, band, mu, keep_unstable=name == 'unstable_heat').reduce(rtol=1e-4)
    is_function = isinstance(fom, TransferFunction)
    H = oracle.Formula(lambda s: fom.eval_tf(s, mu=mu)) if is_function else oracle.Transfer(fom, mu)
    assert type(rom) is LTIModel and oracle.is_stable(rom) == (name != 'unstable_heat')
    assert oracle.error(H, rom, band, rtol=1e-2) <= 1e-4 * oracle.norm(H, band, rtol=1e-3)
