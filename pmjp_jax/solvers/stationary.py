"""The stationary law of a finite chain, by the elimination of Grassmann, Taksar and Heyman (1985).

It subtracts nothing, so every probability keeps its relative accuracy however slowly the chain mixes. The states are
ordered so that jumps are short, and only a band of the generator is held. Jumps that leave the set are not made.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .host import log_sums_by

_TINY = 1e-300


class Classes(NamedTuple):
    """The closed classes of a set: those that no jump within it leaves."""

    order: np.ndarray  # their states, class by class
    owner: np.ndarray  # [state]: the class that it leads to, or the first of several
    leads_to: np.ndarray  # [state]: how many
    leads_to_whole: np.ndarray  # [state]: how many from which no jump leaves the set either
    band: tuple[int, int]  # how far a jump goes down and up the order


def find_classes(states: np.ndarray, target: np.ndarray, escapes: np.ndarray) -> Classes:
    """`escapes` marks the states from which a jump leaves the set."""
    size, is_real = len(states), target >= 0
    tails, heads = np.nonzero(is_real)[1].astype(np.int32), target[is_real].astype(np.int32)
    graph = csr_array((np.ones(len(tails)), (heads, tails)), (size, size))
    count, component = connected_components(graph, connection="strong")
    is_closed = np.ones(count, bool)
    is_closed[component[tails[component[tails] != component[heads]]]] = False
    is_whole = np.bincount(component, escapes, count) == 0
    owner, leads_to, leads_to_whole = np.zeros((3, size), int)
    for number, own in reversed(list(enumerate(np.flatnonzero(is_closed)))):
        before = breadth_first_order(graph, int((component == own).argmax()), return_predecessors=False)
        owner[before] = number
        leads_to[before] += 1
        leads_to_whole[before] += is_whole[own]
    recurrent = np.flatnonzero(is_closed[component])
    axes = np.argsort([len(np.unique(column)) for column in states[recurrent].T], kind="stable")
    order = recurrent[np.lexsort((*states[recurrent].T[axes], owner[recurrent]))]
    place = np.full(size, -1)
    place[order] = np.arange(len(order))
    moves = (place[heads] - place[tails])[place[tails] >= 0]
    return Classes(order, owner, leads_to, leads_to_whole, (-int(moves.min(initial=-1)), int(moves.max(initial=1))))


class Band(NamedTuple):
    """Where the rates go. It has a row for each state; those past the classes' own are idle."""

    cell: Any  # [channel, state]: in the flat band, or in a spare cell after it
    place: Any  # [state]: its row
    opens: Any  # [row]: it is the first of its class
    of_row: Any  # [row]: its class
    owner: Any  # [state]
    is_recurrent: Any  # [state]


def lay_band(order: np.ndarray, owner: np.ndarray, target: np.ndarray, band: tuple[int, int]) -> Band:
    size, (down, up) = len(owner), band
    is_recurrent = np.isin(np.arange(size), order)
    place = np.argsort(np.append(order, np.flatnonzero(~is_recurrent)))
    of_row = np.append(owner[order], np.full(size - len(order), size))
    move = np.where((target >= 0) & is_recurrent, place[target] - place, 0)
    cell = np.where(move < 0, place * (down + up) - move - 1, (place + move) * (down + up) + down + move - 1)
    opens = (np.diff(of_row, prepend=-1) != 0) | (of_row == size)
    return Band(np.where(move == 0, size * (down + up), cell), place, opens, of_row, owner, is_recurrent)


def _scan(xp: ModuleType, step: Callable, carry: Any, rows: tuple, reverse: bool) -> list[Any]:
    if xp is not np:
        from jax import lax

        return list(lax.scan(step, carry, rows, reverse=reverse)[1])
    results = []
    for row in zip(*(x[::-1] if reverse else x for x in rows)):
        carry, result = step(carry, row)
        results.append(result)
    return [np.array(column[::-1] if reverse else column) for column in zip(*results)]


def stationary_law(
    layout: Band, band: tuple[int, int], rates: Any, log_start: Any, xp: ModuleType = np
) -> tuple[Any, Any]:
    """The log law [state, lane] that the start leads to, and the lanes in which rates of 0 leave it in doubt."""
    (down, up), (size, lanes) = band, rates.shape[1:]
    if xp is np:
        cells, log_sums, safe_log = np.zeros((size * (down + up) + 1, lanes)), log_sums_by, np.log
        np.add.at(cells, layout.cell, rates)
    else:
        from .generator import log_sum_by as log_sums  # type: ignore[assignment]
        from .generator import safe_log  # type: ignore[assignment]

        cells = xp.zeros((size * (down + up) + 1, lanes)).at[layout.cell].add(rates)
    cells = cells[:-1].reshape(size, down + up, lanes)

    def eliminate(fill: Any, row: tuple[Any, Any]) -> tuple[Any, tuple[Any, Any]]:
        """`fill[a, b]` is what the states above add to the rate from a places below this one to b places below."""
        leaving, arriving = row[0] + fill[0, 1:], row[1] + fill[1:, 0]
        total = leaving.sum(axis=0)
        passed = fill[1:, 1:] + arriving[:, None] * (leaving / xp.where(total > 0, total, 1.0))
        if xp is not np:
            return xp.pad(passed, ((0, 1), (0, 1), (0, 0))), (arriving, total)
        fill[:-1, :-1] = passed
        return fill, (arriving, total)

    def substitute(below: Any, row: tuple[Any, Any]) -> tuple[Any, tuple[Any]]:
        terms = below + row[0]
        if xp is np:
            value = np.logaddexp.reduce(terms, axis=0)
        else:
            peak = xp.maximum(terms.max(axis=0), -1 / _TINY)
            value = safe_log(xp.exp(terms - peak).sum(axis=0)) + peak
        value = xp.where(row[1], 0.0, value)
        return xp.concatenate([value[None], below[:-1]]), (value,)

    with np.errstate(all="ignore"):
        arriving, total = _scan(
            xp, eliminate, xp.zeros((up + 1, down + 1, lanes)), (cells[:, :down], cells[:, down:]), True
        )
        # A state that cannot go down takes all the mass from those below it.
        log_ratios = safe_log(arriving) - xp.log(xp.maximum(total, _TINY))[:, None]
        (log_law,) = _scan(xp, substitute, xp.full((up, lanes), -xp.inf), (log_ratios, layout.opens), False)
        is_in_doubt = ((total == 0) & (log_law == -xp.inf)).any(axis=0)
        log_shares = log_sums(log_start, layout.owner, size + 1) - xp.maximum(
            log_sums(log_law, layout.of_row, size + 1), -1 / _TINY
        )
        log_end = (log_law + log_shares[layout.of_row])[layout.place]
    return xp.where(layout.is_recurrent[:, None], log_end, -xp.inf), is_in_doubt
