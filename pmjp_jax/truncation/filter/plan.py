"""A plan: all that the JAX filter needs to compute the likelihood on fixed state sets."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ...model.expressions import split_factors
from ...model.laws import Law
from ...problem.channels import Kind, rows_of
from ...problem.segments import Problem
from ...solvers.costs import dense_pays_compiled, dense_work
from ...solvers.squaring import LARGEST_RATE
from ...solvers.uniformisation import Series
from ..sets.state_sets import StateSet
from . import costs
from .actions import Shapes, write_actions
from .packing import pack
from .tiles import Formulas, Placed, Tiles, TileWriter


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TileStack:
    tiles: Tiles
    most_jumps: Any  # a lane that needs more in a tile is too costly
    series: Series | None  # None for the dense solve
    sizes: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # a tile is solved at the least that holds it
    shapes: Shapes | None = dataclasses.field(default=None, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    stacks: tuple[TileStack, ...]
    order: Any  # [level * factor]: where each is among the stacks' outputs, whose extra last entry is -inf
    work: Any  # in state updates, at a typical point
    rate_weights: Any  # [reaction]: what each reaction's scale adds to the length of the series, roughly
    formulas: Formulas = dataclasses.field(metadata={"static": True})
    survivals: int = dataclasses.field(metadata={"static": True})  # groups whose log chance of staying inside is given
    series: int = dataclasses.field(
        default=0, metadata={"static": True}
    )  # that have parameters, and a status, of their own

    @property
    def outputs(self) -> int:
        return len(self.order) + self.survivals + self.series

    @property
    def largest_tile(self) -> int:
        """The floats that one lane of a tile holds, about."""
        sizes = [
            stack.tiles.state_set.shape[1] ** (2 if stack.series is None else 1)
            + stack.tiles.state_set.shape[1] * _further_vectors(stack.shapes)
            + stack.tiles.factors.wanted.shape[1] // 8
            for stack in self.stacks
        ]
        return max(sizes, default=1)


def _further_vectors(shapes: Shapes | None) -> int:
    """In units of what a plain state holds."""
    if shapes is None:
        return 0
    in_time = shapes.pieces * shapes.substeps * shapes.network.model.varies_in_time
    return (
        4 * max(rows_of(channels)[-1].stop for _, channels in shapes.channels) + math.prod(shapes.band) + in_time
    ) // 40


def formulas_of(problem: Problem) -> Formulas:
    network, model = problem.network, problem.model
    factors = [split_factors(reaction.rate, {*model.own_unknowns, *model.constants}) for reaction in model.reactions]
    return Formulas(
        model.unknowns,
        model.series_unknowns,
        tuple(model.constants.items()),
        tuple(scale for scale, _ in factors),
        tuple(rest for _, rest in factors),
        network.laws,
        tuple(count if isinstance(count, Law) else None for count in model.initial.values()),
    )


def build_plan(
    problem: Problem,
    levels: Sequence[Sequence[Sequence[StateSet]]],
    theta: np.ndarray,
    series: Series,
    log_space: Sequence[bool] | None = None,
    uses: float = 300,
    survival: bool = False,
) -> Plan:
    """`levels` holds the state sets by level, group and interval. `theta` is a typical point, to estimate costs."""
    network, formulas = problem.network, formulas_of(problem)
    by_solver: dict[Series | None, list[tuple[Placed, np.ndarray]]] = {}
    for level, groups in enumerate(levels):
        for index, state_sets in enumerate(groups):
            state_sets = [state_set for state_set in state_sets if len(state_set.states)]
            if not state_sets:
                continue
            parameters = network.parameters(theta, state_sets[0].interval.series)
            jumps = np.array([state_set.largest_exit_rate(network, parameters) for state_set in state_sets])
            solver: Series | None = dataclasses.replace(series, log_space=bool(log_space and log_space[index]))
            sizes = [len(state_set.states) for state_set in state_sets]
            solves = np.array([state_set.solves(network, parameters) for state_set in state_sets])
            loads = [state_set.load for state_set in state_sets]
            if not (log_space and log_space[index]) and dense_pays_compiled(sizes, jumps / solves, loads):
                solver = None
            by_solver.setdefault(solver, []).append(
                (Placed(level, index, problem.groups[index].start, state_sets), jumps)
            )

    stacks, outputs, work = [], [], 0.0
    for solver, members in by_solver.items():
        placed = [group for group, _ in members]
        sizes_by_group = [np.array([len(state_set.states) for state_set in group.state_sets]) for group in placed]
        labels = [
            np.array([len(Kind) * x.interval.series + x.interval.kind for x in group.state_sets]) for group in placed
        ]
        levels_of = [group.level for group in placed]
        packing = pack(sizes_by_group, [jumps for _, jumps in members], levels_of, solver is None, uses, labels)
        writer = TileWriter(problem, formulas, packing, placed, survival)
        tiles, factor_ids = writer.finish()
        actions, shapes = write_actions(problem, writer.sets, packing.tile_size, tiles.parent.shape[1], theta)
        if solver is None:
            work += sum(dense_work(packing.tile_size, jumps) for jumps in packing.jumps)
            most_jumps = LARGEST_RATE
        else:
            work += packing.work
            most_jumps = (
                costs.affordable_work(packing.work) / (packing.tile_size + costs.STEP_OVERHEAD) / len(packing.jumps)
            )
            most_jumps = max(most_jumps, 2 * packing.jumps.max())
        stacks.append(TileStack(tiles._replace(actions=actions), np.float64(most_jumps), solver, packing.sizes, shapes))
        outputs.append(factor_ids.ravel())
    found = np.concatenate([*outputs, np.zeros(0, int)])
    order = np.full(len(levels) * problem.factor_count, len(found))
    order[found[found >= 0]] = np.flatnonzero(found >= 0)
    rate_weights = sum(
        (np.abs(stack.tiles.weight).max(axis=2).sum(axis=0) for stack in stacks), np.zeros(len(formulas.scales))
    )
    return Plan(
        tuple(stacks),
        order,
        np.float64(work),
        rate_weights,
        formulas,
        len(problem.groups) * survival,
        problem.separate_series,
    )
