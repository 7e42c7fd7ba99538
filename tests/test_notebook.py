"""The line of progress in a Jupyter kernel."""

import pytest
from support import ROOT

REDUCE = """
from pymor_flcure import FLCUREReductor
from pymor_flcure.models.examples import membrane_example
FLCUREReductor(membrane_example(20), (10, 15)).reduce(rtol=1e-2);
"""


def test_one_line_is_updated_and_then_cleared(monkeypatch):
    manager = pytest.importorskip('jupyter_client.manager')
    monkeypatch.setenv('PYTHONPATH', str(ROOT))
    with manager.run_kernel() as kernel:
        for _ in range(2):
            messages = []
            kernel.execute_interactive(REDUCE, output_hook=messages.append, timeout=300)
            shown = [message for message in messages if message['msg_type'].endswith('display_data')]
            texts = [message['content']['data']['text/plain'] for message in shown]
            assert [message['msg_type'] for message in shown].count('display_data') == 1
            assert texts[0].startswith('Factorising') and texts[-2].startswith('Order') and texts[-1] == ''
