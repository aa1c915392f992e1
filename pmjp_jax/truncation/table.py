"""The state sets and the steps as padded arrays, which is all that the compiled filter is given.

Chains whose sets are small are packed side by side, so that one solve serves them all. A *tile* holds the steps of such
a pack that have one depth, as one block-diagonal chain, and the tiles of a pack are consecutive. Within a tile each
list is sorted by level, so a level is a prefix. A *solve* is one matrix exponential on a tile: there are several to a
tile only where rates vary in time.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..precision import in_float64
from ..problem.network import Network
from .equilibrium import StationaryBursts, StationaryRows
from .graph import Graph, Links

TYPICAL_DEPTH = 12.0  # for sizing a series before its depth is known


class Workload(NamedTuple):
    """What solving each step takes, as found at the parameters for which the sets were grown. Arrays are [step]."""

    size: np.ndarray  # of its set. With `rate`, it decides the packing, which is then the same at every level
    rate: np.ndarray  # the largest exit rate times the duration, at a typical parameter set
    peak_rate: np.ndarray  # the same at the fastest so far
    is_stiff: np.ndarray  # whether squaring may cost less than the series
    shares_matrix: np.ndarray  # with the steps that are like it, which then all have the same set
    least_jumps: np.ndarray  # that a path must make. The substeps of a piece share them
    surprise: np.ndarray  # nats by which the series must go deeper, since the readings favour what is unlikely
    pieces: np.ndarray  # where rates vary in time
    substeps: np.ndarray  # in each piece
    edges: np.ndarray  # [edge, step]: of the pieces, unless they depend on the unknowns
    read_high: np.ndarray  # [coordinate, step]: in a stationary step, the greatest counts that the readings need
    in_logs: bool

    def of_steps(self, steps: np.ndarray) -> "Workload":
        return Workload._make([*(field[..., steps] for field in self[:-1]), self.in_logs])


class Slots(NamedTuple):
    """The states, tile by tile. A neighbour is numbered within the tile, or is -1."""

    counts: Any  # [slot, coordinate]
    step: Any
    level: Any  # the lowest that holds it. The rim is above the top
    enabled: Any  # [slot, reaction]
    source: Any  # [slot, reaction]: the state before that jump
    target: Any  # [slot, reaction]: and after it


class EmissionRows(NamedTuple):
    slot: Any  # within its tile
    factor: Any


class StepRows(NamedTuple):
    duration: Any
    context: Any  # [step, name]
    start: Any  # [step, coordinate]
    series: Any
    edges: Any  # [step, edge]


class FactorRows(NamedTuple):
    step: Any
    reading: Any  # [factor, column]
    context: Any  # [factor, name]
    parent: Any  # the factor that leads to its step, or the last row, which is spare
    multiplicity: Any
    cells: Any  # for the random first counts of a stationary start: the series that have them


class Tiles(NamedTuple):
    first: Any  # [tile, list]: its first row among the slots, the bursts, the emissions and the onward links
    count: Any  # [tile, level, list]. The top level includes the rim
    inside: Any  # the slots before the rim
    kind: Any  # START, STATIONARY, FLOW if time passes in any of its steps, and otherwise KICK
    series: Any
    least_jumps: Any
    surprise: Any
    may_square: Any  # any tile may, unless it would overwrite a matrix that others share
    use: Any  # its number among the stiff tiles in a row that have the same generator, and so share its exponential
    uses: Any
    pieces: Any
    substeps: Any


class Solves(NamedTuple):
    count: Any
    tile: Any
    number: Any  # within its tile
    is_last: Any
    history: Any  # the row at which the filter's history holds its start


class Formulas:
    """A network, equal to any other with the same formulas whatever its priors and the values of its constants."""

    def __init__(self, network: Network) -> None:
        self.network, model = network, network.model
        names = model.species, model.unknowns, model.series_unknowns, tuple(model.constants), network.context
        self._identity = (
            *names,
            *model.labels_by.items(),
            model.moves,
            tuple(model.initial.values()),
            network.laws,
            tuple(network.counters),
        )
        self._hash = hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formulas) and self._identity == other._identity

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return "Formulas()"


class Shape(NamedTuple):
    """What a program is compiled for, beyond the shapes of the arrays. A room of 0 leaves that part out of it."""

    formulas: Formulas
    series: int  # with parameters of their own, or else 1
    in_logs: bool
    has_flow: bool  # time passes in some step
    kicks: tuple[int, ...]  # the moves that happen in kicks
    tile_room: int
    burst_room: int
    emission_room: int
    dense_room: int
    stationary_room: int
    stationary_band: tuple[int, int]  # how far a jump may go down and up the order of a stationary step's states


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    slots: Slots
    bursts: Links  # between slots of one tile
    emissions: EmissionRows
    onward: Links  # from an emission of one tile to a slot of the next
    stationary: StationaryRows | None
    stationary_bursts: StationaryBursts | None
    steps: StepRows
    factors: FactorRows
    tiles: Tiles
    solves: Solves
    constants: Any
    top: Any  # the highest level
    depth: Any  # a series at level l leaves out a Poisson tail below exp(-depth[0] - l * depth[1])
    most_work: Any  # state updates, past which a parameter set is given up
    stationary_error: Any  # past which a stationary law is not used
    shape: Shape = dataclasses.field(metadata={"static": True})


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """A table, with what the host needs to read the filter's results."""

    table: Table
    graph: Graph
    slot: np.ndarray  # [state of the graph], or -1 if it is not in the table
    tile: np.ndarray  # [step]
    history_rows: int
    tape_rows: int
    typical_terms: float  # of the longest series, over a whole step
    narrower: Callable[[], "Layout | None"] = lambda: None  # the same on shorter stationary sets: see `narrowed`

    @functools.cached_property
    def by_width(self) -> list["Layout"]:
        """Ending in itself. Each parameter set is solved on the first in which its stationary laws are settled."""
        narrower = self.narrower()
        return [*(narrower.by_width if narrower else []), self]

    @functools.cached_property
    def on_device(self) -> Table:
        return in_float64(jax.device_put)(self.table)
