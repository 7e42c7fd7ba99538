import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT


@pytest.mark.parametrize('what', ['pool', 'vectors'])
def test_on_two_ranks(what):
    launcher = shutil.which('mpiexec', path=str(Path(sys.executable).parent))
    if launcher is None:
        pytest.skip('the mpi extra is not installed')
    folders = os.pathsep.join(str(ROOT / folder) for folder in ('.', 'tests', 'tests/mpi'))
    local = ['-launcher', 'fork', '-hosts', '127.0.0.1'] + ['-iface', 'lo'] * (sys.platform == 'linux')
    result = subprocess.run([launcher, *local, '-n', '2', sys.executable, '-m', 'pymor.tools.mpi',
                             str(ROOT / 'tests/mpi/run.py'), what], capture_output=True, text=True, timeout=600,
                            env={**os.environ, 'UCX_TLS': 'self,sm', 'FI_PROVIDER': 'shm', 'PYTHONPATH': folders})
    assert result.returncode == 0 and 'passed' in result.stdout, result.stderr[-3000:]
