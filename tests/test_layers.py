"""The layout that docs/architecture.md describes."""

import ast

import pytest
from support import ROOT

PACKAGE = ROOT / 'pymor_flcure'
MODULES = {'.'.join(file.relative_to(PACKAGE).with_suffix('').parts): ast.parse(file.read_text(encoding='utf-8'))
           for file in sorted(PACKAGE.rglob('*.py'))}

# From the bottom. A module may import from its own part, and from those in earlier rows.
LAYERS = [
    ['axis', 'notebook', 'weights'],
    ['aliases', 'band', 'diagnostics', 'linalg', 'settings', 'threads', 'algorithms.__init__'],
    ['checks', 'quadrature'],
    ['solvers'],
    ['algorithms.sampling'],
    ['algorithms.surrogate'],
    ['algorithms.realization'],
    ['algorithms.cascade'],
    ['algorithms.poles'],
    ['algorithms.norms', 'algorithms.gramians', 'algorithms.step_response'],
    ['algorithms.error_bound'],
    ['models'],
    ['reductors'],
    ['files', 'plotting'],
    ['__init__'],
    ['cli'],
    ['__main__'],
]
LEVELS = {part: level for level, parts in enumerate(LAYERS) for part in parts}

# These must work for a response that has no matrices behind it.
SAMPLES_ONLY = ['sampling.response', 'sampling.panels', 'sampling.sums', 'cascade.fit', 'cascade.ranking',
                'poles.candidates', 'poles.descent', 'poles.guard', 'poles.refinement', 'poles.single_step',
                'poles.variable_projection', 'poles.vector_fitting']


def part_of(module):
    part, = (part for part in LEVELS if f'{module}.'.startswith(f'{part}.'))
    return part


def imports(module):
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, 'Imports are absolute.'
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down():
    for module in MODULES:
        for name in imports(module):
            if name.startswith('pymor_flcure'):
                own, other = part_of(module), part_of(name.removeprefix('pymor_flcure').lstrip('.') or '__init__')
                assert other == own or LEVELS[other] < LEVELS[own], f'{module} imports {name}'


def test_algorithms_never_see_a_sparse_matrix():
    assert [module for module in MODULES if module.startswith('algorithms')
            and any(name.startswith('scipy.sparse') for name in imports(module))] == []


@pytest.mark.parametrize('module', SAMPLES_ONLY)
def test_samples_are_enough(module):
    used = {node.attr for node in ast.walk(MODULES[f'algorithms.{module}']) if isinstance(node, ast.Attribute)}
    assert not used & {'matrices', 'pencil', 'surrogate', 'adjoint_states'}


def test_architecture_page_names_every_algorithm():
    text = (ROOT / 'docs/architecture.md').read_text(encoding='utf-8')
    files = [module.removeprefix('algorithms.').replace('.', '/') + '.py' for module in MODULES
             if module.startswith('algorithms') and not module.endswith('__init__')]
    assert [file for file in files if f'`{file}`' not in text] == []
