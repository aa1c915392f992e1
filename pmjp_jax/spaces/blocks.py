"""Blocks: the states of a stage that lie on some path through the whole track."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .network import Network
from .regions import Region, reachable, renumbering
from .segments import Stage, Track


@dataclass(eq=False)
class Block:
    """Jumps out of a block still count in the exit rates: the chain loses that mass, it does not reflect."""

    stage: Stage
    states: np.ndarray  # [state, coordinate], in lexical order
    enabled: np.ndarray  # [reaction, state]
    target: np.ndarray  # [reaction, state], or -1
    initial: np.ndarray  # the states in which the track may start; empty after its first stage
    onward: np.ndarray  # [state]: the state in which the next block begins, or -1
    endings: dict[int, np.ndarray]  # the states that could give each ending's reading

    def largest_exit_rate(self, network: Network, parameters: Mapping[str, Any]) -> float:
        """Times the duration: the expected number of uniformised jumps."""
        interval = self.stage.interval
        rates = network.rates(self.states, interval.covariates, self.enabled, parameters)
        return float(rates.sum(axis=0).max(initial=0.0)) * interval.duration


def prune(track: Track, regions: Sequence[Region], allowed: Sequence[np.ndarray] | None = None) -> list[Block]:
    """Keep, among the allowed states, those that the start can reach and that can reach an ending."""
    keep = [np.ones(len(region.states), bool) for region in regions] if allowed is None else list(allowed)
    links = [_link(stage, region, after) for stage, region, after in zip(track.stages, regions, [*regions[1:], None])]
    targets = [_within(region.target, mask) for region, mask in zip(regions, keep)]
    if allowed is not None:
        seeds = regions[0].entry
        for index, link in enumerate(links):
            keep[index] = reachable(targets[index], seeds[np.append(keep[index], False)[seeds]])
            seeds = link[keep[index]]

    blocks: list[Block] = []
    renumber = np.full(1, -1, np.int32)
    for index in reversed(range(len(regions))):
        stage, region = track.stages[index], regions[index]
        onward = renumber[links[index]]
        useful = onward >= 0
        for reading in stage.endings:
            useful[region.compatible[reading]] = True
        mask = keep[index] & reachable(targets[index], np.flatnonzero(useful & keep[index]), backwards=True)
        renumber = renumbering(mask)
        endings = {ending: _present(renumber[region.compatible[reading]]) for reading, ending in stage.endings.items()}
        initial = _present(renumber[region.entry]) if index == 0 else np.zeros(0, np.int32)
        target = renumber[region.target[:, mask]]
        blocks.append(
            Block(stage, region.states[mask], region.enabled[:, mask], target, initial, onward[mask], endings)
        )
    return blocks[::-1]


def reaches_every_ending(blocks: Sequence[Block]) -> bool:
    return all(len(states) for block in blocks for states in block.endings.values())


def _link(stage: Stage, region: Region, after: Region | None) -> np.ndarray:
    link = np.full(len(region.states), -1, np.int32)
    if after is not None and stage.onward is not None:
        link[region.compatible[stage.onward]] = after.entry
    return link


def _within(target: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return np.where(mask & np.append(mask, False)[target], target, -1)


def _present(indices: np.ndarray) -> np.ndarray:
    return indices[indices >= 0]
