"""A station's regression, which is solved by its links, against the same solved by its bumps."""

import pytest
import torch

from torchmemq.qlearning.cousins.link_map import BUMPS_BY_WIDTH, _bumps, _Station


@pytest.mark.parametrize("links", [1, 40, 400])
def test_with_fewer_or_more_links_than_bumps_it_is_the_ridge_regression(links):
    generator = torch.Generator().manual_seed(0)
    bumps, sides = _bumps(torch.rand(links, 2, generator=generator)), torch.rand(links, 2, generator=generator).double()
    prior, factors = torch.tensor([30.0, 2.0, 0.1]).double(), torch.tensor([-0.5, 1.0]).double()
    by_bump = prior.repeat_interleave(torch.tensor(BUMPS_BY_WIDTH))
    inverse = torch.linalg.inv(bumps.T @ bumps + (1 / by_bump).diag())
    hat = bumps @ inverse @ bumps.T
    freedom = [part.sum() for part in (1 - inverse.diagonal() / by_bump).split(BUMPS_BY_WIDTH)]

    station = _Station(bumps, sides)
    found = station.explained(prior), station.terms(factors) * by_bump, station.freedom() * prior, station.leverage()
    expected = sides.T @ hat @ sides, inverse @ bumps.T @ sides @ factors, torch.stack(freedom), hat.diagonal()
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-6)
