"""Joining the cells of a partition."""

import pytest
import torch

from fktorch.geometry.partition import Partition


@pytest.mark.parametrize("seed", range(8))
def test_pruning_joins_whole_cells_and_spares_those_with_errors(seed):
    generator = torch.Generator().manual_seed(seed)
    tree = Partition.whole(torch.zeros(2).double(), torch.ones(2).double())
    for _ in range(40):
        cell, axis = (torch.randint(n, (1,), generator=generator) for n in (len(tree), 2))
        normal = torch.eye(2).double()[axis]
        tree = tree.split(cell, torch.cat([normal, tree.middle[cell, axis][None]], 1))
    errors = (torch.rand(len(tree), generator=generator) < 0.2).double()
    pruned = tree.pruned(errors, 4.0, 1)
    owners = pruned(tree.middle)
    assert len(pruned) < len(tree) and (owners.bincount()[owners[errors > 0]] == 1).all()
    torch.testing.assert_close(owners.bincount(tree.reach.prod(1)), pruned.reach.prod(1))
    assert len(tree.pruned(0 * errors, 4.0, len(tree.planes))) == len(tree)
