"""Two nested sets whose likelihoods differ wherever the inner one is too small."""

from collections.abc import Sequence

import numpy as np

from .blocks import prune
from .ladders import Level, PosteriorLadder
from .lattice import find, find_shifted
from .regions import Region
from .survey import Sighting, Survey


def inner_and_outer(survey: Survey, sightings: Sequence[Sighting], loss: float) -> tuple[Level, Level]:
    """The inner set drops at most `loss` expected visits at each sighting."""
    ladder = PosteriorLadder(survey, sightings, (loss / len(sightings), 1e-3 * loss / len(sightings)))
    return ladder.blocks(0), _with_rim(ladder)


def _with_rim(ladder: PosteriorLadder) -> Level:
    """Level 1, and all within a few jumps of level 0: a state that no sizing point visits may matter elsewhere."""
    problem = ladder.problem
    steps = min(max(3, 2 * int(problem.network.reach.max())), 200)
    wide = ladder.regions(ladder.first_box_level + 1)
    level = []
    for track, regions, inner, outer in zip(problem.tracks, wide, ladder.blocks(0), ladder.blocks(1)):
        masks = [_dilated(region, block.states, steps) for region, block in zip(regions, inner)]
        for region, mask, block in zip(regions, masks, outer):
            mask[find(region.states, block.states)] = True
        level.append(prune(track, regions, masks))
    return level


def _dilated(region: Region, states: np.ndarray, steps: int) -> np.ndarray:
    mask = np.zeros(len(region.states) + 1, bool)
    mask[find(region.states, states)] = True
    # States one count apart are neighbours too, as are the initial states of a species that never changes.
    units = np.eye(region.states.shape[1], dtype=int)
    links = np.vstack([region.target, find_shifted(region.states, region.states, np.vstack([units, -units]))])
    for _ in range(steps):
        mask[-1] = False
        before = mask[links].any(axis=0)
        mask[links[:, mask[:-1]]] = True
        mask[:-1] |= before
    return mask[:-1]
