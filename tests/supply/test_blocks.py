from itertools import permutations, product

import numpy as np
import pytest

from trialpace.core.supply.chain import Blocks, arm_tails


def every_count(slots, subjects):
    """Arm 0's count in every run of this length, from every place in every list of three blocks."""
    block = [arm == 0 for arm, places in enumerate(slots) for _ in range(places)]
    lists = np.array([sum(blocks, ()) for blocks in product(set(permutations(block)), repeat=3)])
    return np.array([lists[:, start : start + subjects].sum(axis=1) for start in range(len(block))])


@pytest.mark.parametrize("slots", [(1, 1), (2, 2), (2, 1), (2, 1, 2), (1,) * 5])
def test_an_arms_count_is_that_found_by_listing_every_block(slots):
    blocks, most = Blocks(slots, stratified=True), 2 * sum(slots) + 1
    tails = arm_tails(blocks, 0, most, 6)
    for subjects in range(most + 1):
        counts = every_count(slots, subjects)
        assert tails[subjects] == pytest.approx([(counts > k).mean() for k in range(7)], abs=1e-12)


def test_an_unfinished_block_adds_the_mean_of_its_hypergeometric_variances():
    variances = [every_count((2, 1, 2), subjects)[0].var() for subjects in range(5)]
    assert Blocks((2, 1, 2), stratified=True).imbalance(0) == pytest.approx(np.mean(variances))
