"""A plan: all that the JAX filter needs to compute the likelihood on fixed state sets."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..limits import Limits, current_limits
from ..model.expressions import split_factors
from ..model.laws import Law
from ..solvers.squaring import LARGEST_RATE
from ..solvers.uniformisation import Series
from ..spaces.blocks import Block
from ..spaces.costs import dense_pays_compiled, dense_work
from ..spaces.segments import Problem
from .packing import pack
from .tiles import Formulas, Placed, Tiles, TileWriter


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Group:
    tiles: Tiles
    most_jumps: Any  # a lane that needs more in a tile is too costly
    series: Series | None  # None for the dense solve
    sizes: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # a tile is solved at the least that holds it


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    groups: tuple[Group, ...]
    order: Any  # [level * ending]: where each is among the groups' outputs, whose extra last entry is -inf
    work: Any  # in state updates, at a typical point
    pace: Any  # [reaction]: what each reaction's scale adds to the length of the series, roughly
    formulas: Formulas = dataclasses.field(metadata={"static": True})

    @property
    def largest_tile(self) -> int:
        """The floats that one lane of a tile holds, about."""
        sizes = [
            group.tiles.block.shape[1] ** (2 if group.series is None else 1) + group.tiles.endings.wanted.shape[1] // 8
            for group in self.groups
        ]
        return max(sizes, default=1)


def build_plan(
    problem: Problem,
    levels: Sequence[Sequence[Sequence[Block]]],
    theta: np.ndarray,
    series: Series,
    log_space: Sequence[bool] | None = None,
    uses: float = 300,
) -> Plan:
    """`levels` holds the blocks of each level, track and stage. `theta` is a typical point, for estimates of cost."""
    network, model = problem.network, problem.model
    parameters = model.values(theta)
    factors = [split_factors(reaction.rate, {*model.unknowns, *model.constants}) for reaction in model.reactions]
    formulas = Formulas(
        model.unknowns,
        tuple(model.constants.items()),
        tuple(scale for scale, _ in factors),
        tuple(rest for _, rest in factors),
        network.laws,
        tuple(count if isinstance(count, Law) else None for count in model.initial.values()),
    )
    by_solver: dict[Series | None, list[tuple[Placed, np.ndarray]]] = {}
    for level, tracks in enumerate(levels):
        for index, blocks in enumerate(tracks):
            blocks = [block for block in blocks if len(block.states)]
            if not blocks:
                continue
            jumps = np.array([block.largest_exit_rate(network, parameters) for block in blocks])
            solver: Series | None = dataclasses.replace(series, log_space=bool(log_space and log_space[index]))
            sizes = [len(block.states) for block in blocks]
            if not (log_space and log_space[index]) and dense_pays_compiled(sizes, jumps):
                solver = None
            by_solver.setdefault(solver, []).append((Placed(level, index, problem.tracks[index].start, blocks), jumps))

    groups, outputs, work = [], [], 0.0
    for solver, members in by_solver.items():
        placed = [track for track, _ in members]
        sizes_by_track = [np.array([len(block.states) for block in track.blocks]) for track in placed]
        packing = pack(sizes_by_track, [jumps for _, jumps in members], [t.level for t in placed], solver is None, uses)
        tiles, ending_ids = TileWriter(problem, formulas, packing, placed).finish()
        if solver is None:
            work += sum(dense_work(packing.tile_size, jumps) for jumps in packing.jumps)
            most_jumps = LARGEST_RATE
        else:
            work += packing.work
            most_jumps = _affordable_work(packing.work) / (packing.tile_size + 32) / len(packing.jumps)
            most_jumps = max(most_jumps, 2 * packing.jumps.max())
        groups.append(Group(tiles, np.float64(most_jumps), solver, packing.sizes))
        outputs.append(ending_ids.ravel())
    found = np.concatenate([*outputs, np.zeros(0, int)])
    order = np.full(len(levels) * problem.ending_count, len(found))
    order[found[found >= 0]] = np.flatnonzero(found >= 0)
    pace = sum((np.abs(group.tiles.weight).max(axis=2).sum(axis=0) for group in groups), np.zeros(len(factors)))
    return Plan(tuple(groups), order, np.float64(work), pace, formulas)


def _affordable_work(typical: float) -> float:
    """One wild proposal holds up its whole batch, so cheap problems get a share of the limit."""
    return current_limits().work * min(max(300 * typical / Limits().work, 0.02), 1.0)
