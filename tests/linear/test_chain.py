"""The chain's solution, covariances and samples, against dense least squares."""

import numpy as np
from numpy.testing import assert_allclose

from xcoupling.linear.chain import Chain


def test_a_chain_is_its_dense_problem():
    rng, (nodes, block, shared, m) = np.random.default_rng(0), (6, 3, 2, 5)
    residuals, own, before, common = (
        rng.normal(size=(nodes, m, *more)) for more in ((), (block,), (block,), (shared,))
    )
    chain, dense = Chain(nodes, block, shared), np.zeros((nodes, m, nodes * block + shared))
    chain.add(slice(None), residuals, own, common, before)
    for node in range(nodes):
        dense[node, :, node * block : (node + 1) * block], dense[node, :, -shared:] = own[node], common[node]
        if node:
            dense[node, :, (node - 1) * block : node * block] = before[node]
    dense = dense.reshape(nodes * m, -1)
    covariance, found = np.linalg.inv(dense.T @ dense), chain.covariances
    inner = covariance[:-shared, :-shared].reshape(nodes, block, nodes, block)
    assert_allclose(
        np.concatenate([part.ravel() for part in chain.solve()]), -np.linalg.pinv(dense) @ residuals.ravel()
    )
    assert_allclose(found.own, [inner[k, :, k] for k in range(nodes)])
    assert_allclose(found.previous[1:], [inner[k, :, k - 1] for k in range(1, nodes)])
    assert_allclose(found.mixed.reshape(-1, shared), covariance[:-shared, -shared:])
    drawn = np.cov(chain.samples(20_000, rng).reshape(20_000, -1).T)
    assert_allclose(drawn, covariance[:-shared, :-shared], atol=0.05 * covariance.max())
