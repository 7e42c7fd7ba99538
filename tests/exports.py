"""One small structure, written as each finite-element program writes it."""

import numpy as np
import scipy.sparse as sps

LABELS = [(node, direction) for node in (3, 5, 8) for direction in (1, 2, 3)][1:]  # 3.1 is clamped
SIZE = len(LABELS)
K = 1e6 * (np.diag(2 + np.arange(SIZE) / 7) - np.eye(SIZE, k=1) / 3 - np.eye(SIZE, k=-1) / 3)
M = np.diag(1 + np.arange(SIZE) / 9) + np.eye(SIZE, k=2) / 11 + np.eye(SIZE, k=-2) / 11
DAMPING = np.diag(np.arange(SIZE) == 2) * 30.


def entries(matrix, triangle):
    found = sps.coo_matrix(triangle(matrix).T)
    return sorted(zip(found.col, found.row, found.data, strict=True), key=lambda entry: (max(entry[:2]), entry[:2]))


def calculix(folder):
    for suffix, matrix in (('sti', K), ('mas', M)):
        (folder / f'job.{suffix}').write_text(''.join(f'{i + 1} {j + 1} {value:20.13e}\n'
                                                      for i, j, value in entries(matrix, np.triu)))
    (folder / 'job.dof').write_text(''.join(f'{node}.{direction}\n' for node, direction in LABELS))
    return folder / 'job.sti'


def abaqus_coordinates(folder):
    for name, matrix in (('STIF', K), ('MASS', M), ('DMPV', DAMPING)):
        (folder / f'job_{name}2.mtx').write_text(''.join(f'{i + 1} {j + 1} {value: .15e}\n'
                                                         for i, j, value in entries(matrix, np.array)))
    return folder / 'job_STIF2.mtx'


def abaqus_matrix_input(folder):
    for name, matrix, clamped in (('STIF', K, 1e36), ('MASS', M, 1.)):
        lines = ['{},{}, {},{}, {: .15e}\n'.format(*LABELS[i], *LABELS[j], value)
                 for i, j, value in entries(matrix, np.tril)]
        (folder / f'job_{name}1.mtx').write_text(''.join([f'3,1, 3,1, {clamped: .15e}\n', *lines]))
    return folder / 'job_STIF1.mtx'


def ansys_market(folder):
    for name, matrix in (('Stiffness', K), ('Mass', M)):
        lines = [f'{i + 1} {j + 1} {value:.15E}\n' for i, j, value in entries(matrix, np.tril)]
        (folder / f'part{name}.txt').write_text(''.join([
            '%%MatrixMarket matrix coordinate real symmetric \n% Creator: a test\n', f'{SIZE} {SIZE} {len(lines)}\n',
            *lines]))
    return folder / 'partStiffness.txt'


def ansys_harwell_boeing(folder):
    for name, matrix, loads in (('K', K, SIZE), ('M', M, 0)):
        lower = sps.csc_matrix(np.tril(matrix))
        counts = (SIZE + 1 + 2 * lower.nnz + loads, SIZE + 1, lower.nnz, lower.nnz, loads)
        lines = [f'{name} matrix in Harwell-Boeing format'.ljust(80), ''.join(f'{count:14}' for count in counts),
                 'RSA'.ljust(14) + ''.join(f'{count:14}' for count in (SIZE, SIZE, lower.nnz, 0)),
                 '(I14)           (I14)           (d25.15)            (d25.15)']
        lines += ['F'.ljust(14) + f'{1:14}{SIZE:14}'] * bool(loads)
        lines += [f'{index + 1:14}' for index in (*lower.indptr, *lower.indices)]
        lines += [f'{value:25.15E}'.replace('E', 'D') for value in (*lower.data, *np.ones(loads))]
        (folder / f'{name}.hb').write_text('\n'.join(lines) + '\n')
    return folder / 'K.hb'


def nastran_output4(folder):
    with np.printoptions():
        from pyyeti.nastran import op4
    op4.write(str(folder / 'part.op4'), {'kaa': K, 'maa': M, 'baa': DAMPING, 'k4aa': np.zeros((1, 1))})
    return folder / 'part.op4'


def nastran_punch(folder):
    lines = []
    for name, matrix in (('KAAX', K), ('MAAX', M)):
        lines.append(f'DMIG    {name:8}{0:8}{6:8}{2:8}{0:8}')
        for j, column in enumerate(np.triu(matrix).T):
            lines.append('DMIG*   {:16}{:16}{:16}'.format(name, *LABELS[j]))
            lines += ['*       {:16}{:16}{:16.9E}'.format(*LABELS[i], column[i]).replace('E', 'D')
                      for i in np.flatnonzero(column)]
    (folder / 'part.pch').write_text('\n'.join(lines) + '\n')
    return folder / 'part.pch'


# Each with the name of the row 4, and whether it holds a damping.
OURS = {calculix: ('5.2', False), abaqus_coordinates: (4, True), abaqus_matrix_input: ('5.2', False),
        ansys_market: ('4', False), ansys_harwell_boeing: (4, False)}
ALL = {**OURS, nastran_output4: (4, True), nastran_punch: ('5.2', False)}
