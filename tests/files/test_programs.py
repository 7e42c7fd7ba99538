"""Both ends against the real programs: CalculiX's steady-state response, and ngspice's AC and transient runs."""

import itertools
import re
import shutil
import subprocess

import numpy as np
import oracle
import pytest
from pymor.models.iosys import LTIModel
from structures import ladder
from support import random_model

from pymor_flcure import FLCUREReductor, FLStructuredReductor, load_model, save_model
from pymor_flcure.cli import main


def needs(program, package):
    return pytest.mark.skipif(not shutil.which(program), reason=f'{program} is missing; Debian has it in {package}')


def mesh(counts=(12, 3, 2)):
    """Return the deck of a clamped steel strip up to its steps, and its two free corners on top."""
    numbers = 1 + np.arange(np.prod(np.add(counts, 1))).reshape(np.add(counts, 1))
    lines = ['*NODE, NSET=NALL', *(f'{numbers[i]}, {0.04 * i[0]:.3f}, {0.04 * i[1]:.3f}, {0.01 * i[2]:.3f}'
                                   for i in np.ndindex(numbers.shape)), '*ELEMENT, TYPE=C3D8, ELSET=EALL']
    corners = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
    lines += [', '.join(map(str, [number, *(numbers[tuple(np.add(cell, corner))] for corner in corners)]))
              for number, cell in enumerate(np.ndindex(counts), 1)]
    force, sensor = numbers[-1, 0, -1], numbers[-1, -1, -1]
    lines += ['*NSET, NSET=SENSOR', f'{sensor}', '*BOUNDARY', *(f'{node}, 1, 3' for node in numbers[0].ravel()),
              '*MATERIAL, NAME=STEEL', '*ELASTIC', '210e9, 0.3', '*DENSITY', '7850',
              '*SOLID SECTION, ELSET=EALL, MATERIAL=STEEL']
    return lines, force, sensor


@needs('ccx', 'calculix-ccx')
def test_steady_state_response_of_calculix(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    lines, force, sensor = mesh()
    steps = {'strip': ['*STEP', '*FREQUENCY, SOLVER=MATRIXSTORAGE', '*END STEP'],
             'sweep': ['*STEP', '*FREQUENCY, STORAGE=YES', '80', '*END STEP', '*STEP', '*STEADY STATE DYNAMICS',
                       '200., 2000., 6', '*MODAL DAMPING, RAYLEIGH', ', , 20., 1.5e-6', '*CLOAD', f'{force}, 3, 1.',
                       '*NODE PRINT, NSET=SENSOR', 'U', '*END STEP']}
    for job, step in steps.items():
        (tmp_path / f'{job}.inp').write_text('\n'.join(lines + step) + '\n')
        subprocess.run(['ccx', job], capture_output=True, check=job == 'sweep')
    command = f'reduce strip.sti --sensor {sensor}.3 --rayleigh 20 1.5e-6 --band 200 2000 --hz --rtol 1e-5 -o rom.mat'
    assert main([*command.split(), '--force', f'{force}.3']) == 0

    printed = (tmp_path / 'sweep.dat').read_text()
    found = re.findall(r'for set SENSOR and time\s+(\S+)\s+\d+\s+\S+\s+\S+\s+(\S+)', printed)
    hertz, values = np.array(found, dtype=float).T
    theirs = values[::2] + 1j * values[1::2]
    ours = oracle.Transfer(load_model('rom.mat'))(2 * np.pi * hertz[::2]).ravel()
    # CalculiX sums 80 modes, and prints the frequencies with seven digits.
    assert len(theirs) >= 10 and np.abs(ours - theirs).max() <= 1e-3 * np.abs(theirs).max()

    for port, verdict in (('1.3', 'clamped'), ('9999.3', 'unknown')):
        assert main([*command.split(), '--force', port]) == 1
        assert f'force {port} is {verdict}' in capsys.readouterr().err


def ngspice(folder, circuit, analysis, nodes):
    """Return the sweep variable, and the voltages of these nodes as columns."""
    probes = ' '.join(f'v({node})' for node in nodes)
    (folder / 'top.cir').write_text('\n'.join([
        'test', '.include rom.sp', *circuit, '.options reltol=1e-6', '.control', 'set wr_singlescale', 'set numdgt=15',
        analysis, f'wrdata out.txt {probes}', 'quit', '.endc', '.end', '']))
    subprocess.run(['ngspice', '-b', 'top.cir'], cwd=folder, capture_output=True, check=True)
    table = np.loadtxt(folder / 'out.txt')
    return table[:, 0], table[:, 1::2] + 1j * table[:, 2::2] if analysis.startswith('ac') else table[:, 1:]


def singular_e():
    A, B, C, D, E = oracle.matrices(random_model(order=9, inputs=2, outputs=2, E=False))
    E[-1, -1] = 0
    return LTIModel.from_matrices(A, B, C, D, E)


def at_gigahertz():
    A, B, C, _, E = oracle.matrices(ladder(20))
    return FLStructuredReductor(LTIModel.from_matrices(A, B, C, E=1e-9 * E), (0, 3e9)).reduce(rtol=1e-3)


@needs('ngspice', 'ngspice')
@pytest.mark.filterwarnings('ignore:The subcircuit is not passive')
@pytest.mark.parametrize('ports', ['impedance', 'admittance', 'scattering'])
@pytest.mark.parametrize('build, unit', [(lambda: random_model(inputs=2, outputs=2), 1), (singular_e, 1),
                                         (at_gigahertz, 1e9)])
def test_ac_run_under_load(build, unit, ports, tmp_path):
    save_model(rom := build(), tmp_path / 'rom.sp', ports=ports, reference_impedance=(50, 75))
    # The reference pin is off the ground, by a voltage that must not matter.
    circuit = ['Vlift g 0 DC 1 AC 0.3', 'X1 a b g rom', 'I1 g a DC 0 AC 1', 'R1 a g 30', 'R2 b g 2']
    hertz, voltages = ngspice(tmp_path, circuit, f'ac dec 10 {0.01 * unit} {3 * unit}', 'ab')
    H, eye, root = oracle.Transfer(rom)(2 * np.pi * hertz), np.eye(2), np.diag([50, 75])**0.5
    admittance = {'impedance': np.linalg.inv(H), 'admittance': H,
                  'scattering': np.linalg.inv(root @ (eye + H) @ np.linalg.inv(eye - H) @ root)}[ports]
    expected = np.linalg.inv(admittance + np.diag([1 / 30, 1 / 2]))[:, :, 0]
    assert np.abs(voltages - 0.3 - expected).max() <= 1e-8 * np.abs(expected).max()


@needs('ngspice', 'ngspice')
@pytest.mark.parametrize('gain', [1, 1e-9])
def test_transient_run(gain, tmp_path):
    A, B, C, D, E = oracle.matrices(random_model())
    rom = FLCUREReductor(LTIModel.from_matrices(A, gain * B, C, gain * D, E), (0, 10)).reduce(rtol=1e-3)
    save_model(rom, tmp_path / 'rom.sp', ports='signal')
    times, outputs = ngspice(tmp_path, ['V1 u 0 SIN(0 1 0.5)', 'X1 u u a b c 0 rom'], 'tran 1m 6 0 1m', 'abc')
    even = np.linspace(0, 6, 6001)
    expected = oracle.simulate(rom, lambda t: np.sin(np.pi * t), even)
    for output, column in itertools.zip_longest(outputs.T, expected.T):
        assert np.abs(output - np.interp(times, even, column)).max() <= 1e-3 * np.abs(column).max()
