"""Two nested sets whose likelihoods differ wherever the inner one is too small."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...problem.channels import rows_of
from ...problem.lattice import find, find_shifted
from . import growth
from .box_spaces import BoxSpace
from .nested import TrimmedTruncations, Truncation
from .projection import Projection, Solution
from .state_sets import StateSet, prune


def inner_and_outer(
    projection: Projection, solutions: Sequence[Solution], loss: float, filled: bool = False
) -> tuple[Truncation, Truncation]:
    """The inner set drops at most `loss` expected visits at each solution."""
    share = loss / len(solutions)
    truncations = TrimmedTruncations(projection, solutions, (share, growth.OUTER_LOSS * share), filled)
    return truncations.state_sets(0), _with_boundary(truncations)


def _with_boundary(truncations: TrimmedTruncations) -> Truncation:
    """Level 1, and all within a few jumps of level 0: a state that no sizing point visits may matter elsewhere.

    Its grid in time is twice as fine.
    """
    problem = truncations.problem
    steps = int(np.clip(2 * problem.network.reach.max(), *growth.BOUNDARY_JUMPS))
    level = []
    solved = truncations.spaces(truncations.first_box_level)
    for group, spaces, inner, outer in zip(
        problem.groups, solved, truncations.state_sets(0), truncations.state_sets(1)
    ):
        if any(_nears_a_face(*pair, steps * problem.network.reach) for pair in zip(spaces, inner)):
            wide = [space.box.widened(space.open_faces, growth.LEVEL_STEP, problem.network.reach) for space in spaces]
            spaces = truncations.builder.group(group, wide)
        masks = [_dilated(space, state_set.states, steps) for space, state_set in zip(spaces, inner)]
        for space, mask, state_set in zip(spaces, masks, outer):
            mask[find(space.states, state_set.states)] = True
        level.append([replace(one, substeps=2 * one.substeps) for one in prune(group, spaces, masks)])
    return level


def _nears_a_face(space: BoxSpace, state_set: StateSet, reach: np.ndarray) -> bool:
    return bool((space.open_faces & space.box.near_faces(state_set.states, reach)).any())


def _dilated(space: BoxSpace, states: np.ndarray, steps: int) -> np.ndarray:
    mask = np.zeros(len(space.states) + 1, bool)
    mask[find(space.states, states)] = True
    # States one count apart are neighbours too, as are the initial states of a species that never changes.
    units = np.eye(space.states.shape[1], dtype=int)
    # A burst could leap the whole box at each step, so its sizes are left to those neighbours.
    fixed = [rows.start for rows in rows_of(space.channels)]
    links = np.vstack([space.target[fixed], find_shifted(space.states, space.states, np.vstack([units, -units]))])
    for _ in range(steps):
        mask[-1] = False
        before = mask[links].any(axis=0)
        mask[links[:, mask[:-1]]] = True
        mask[:-1] |= before
    return mask[:-1]
