"""The graph's products with fixed matrices, against NumPy's."""

import numpy as np
import pytest
from scipy import sparse

from nptf_rs.likelihood.assembly import compile_fit
from nptf_rs.model import graph


def check_product(product, matrix):
    rng = np.random.default_rng(matrix.shape)
    x, seed = rng.standard_normal(matrix.shape[1]), rng.standard_normal(matrix.shape[0])
    formula = product(matrix, graph.Node())
    assert graph.Function([formula])(x)[0] == pytest.approx(matrix @ x, abs=1e-12)
    gradient = compile_fit([], [graph.dot(formula, seed)]).value_and_gradient(x, 1)[1]
    assert gradient == pytest.approx(seed @ matrix, abs=1e-12)


@pytest.mark.parametrize("shape", [(1, 1), (3, 7), (8, 16), (17, 17), (19, 45), (45, 19), (70, 1)])
def test_whole_and_broken_groups_of_rows_and_lanes(shape, every_instruction_set):
    matrix = np.random.default_rng(0).standard_normal(shape).astype(np.float32)
    check_product(graph.single_precision_product, matrix)
    check_product(graph.matrix_product, sparse.csr_array(np.maximum(matrix, 0), dtype=float))
