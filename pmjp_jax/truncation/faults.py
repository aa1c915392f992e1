"""Why the model is undefined at some parameters, in words. The filter says only that it is."""

from typing import Any

import numpy as np

from ..errors import LimitError, ModelError
from ..limits import refusal
from ..model.expressions import TIME, evaluate
from ..model.laws import Law
from ..problem.clock import GAUSS_NODES
from ..problem.intervals import Kind
from ..problem.rows import selected
from . import terms
from .equilibrium import REMEDY
from .graph import Graph

_MOMENTS = 64  # of each step at which rates that vary in time are looked at


def _at(values: dict[str, Any], shape: tuple[int, ...], place: Any) -> dict[str, Any]:
    return {name: np.broadcast_to(x, shape)[place] for name, x in values.items()}


def _move_fault(graph: Graph, theta: np.ndarray, index: int, state: np.ndarray, step: np.ndarray) -> ModelError | None:
    """Of one move, from these states and under the covariates of these steps. It names the smallest such state."""
    network, steps, model = graph.lattice.network, graph.lattice.steps, graph.lattice.model
    order = np.argsort(graph.inside.counts[state].sum(axis=1), kind="stable")
    counts, step, move = graph.inside.counts[state[order]], step[order], model.moves[index]
    values = network.values_at(theta[None], steps.series[step], counts, steps.context[step])
    shares = np.append(GAUSS_NODES, (np.arange(_MOMENTS) + 0.5) / _MOMENTS) if model.varies_in_time else np.zeros(1)
    values |= {TIME: values[TIME] + steps.duration[step, None] * shares} if TIME in values else {}
    shape = len(step), len(shares)
    with np.errstate(all="ignore"):
        is_wrong = np.isnan(terms.log_jump(network, [index], values, np.full(shape, index), np.zeros(())))
    for place in np.argwhere(is_wrong)[:1]:
        own = _at(values, shape, tuple(place))
        if move.size and (fault := move.size.fault(own)):
            return ModelError(f"The size of {move.title}: {fault}, with {model.describe_state(counts[place[0]])}.")
        return model.rate_error(index, float(evaluate(move.rate, own)), counts[place[0]], own.get(TIME))
    return None


def fault_at(graph: Graph, theta: np.ndarray) -> ModelError:
    network, steps, model = graph.lattice.network, graph.lattice.steps, graph.lattice.model
    kicked = graph.emissions.state[graph.onward.source]
    for index in range(len(model.moves)):
        flowing = np.flatnonzero(graph.enabled[index]) if index < len(model.reactions) else kicked[:0]
        own = np.unique(kicked[graph.onward.move == index])
        step = np.append(graph.inside.step[flowing], graph.inside.step[own] + 1)
        if error := _move_fault(graph, theta, index, np.append(flowing, own), step):
            return error

    counts, factors = graph.inside.counts[graph.emissions.state, None], selected(steps.factors, graph.emissions.factor)
    parameters, context = (
        network.parameters_at(theta[None], steps.series[factors.step], factors.context),
        factors.context[:, None],
    )
    is_drawn = (steps.kind[factors.step] == Kind.START)[:, None] & (steps.start[factors.step] < 0)
    laws = [
        (
            f"The initial count of '{name}'",
            law,
            np.where(is_drawn[:, axis], counts[:, 0, axis], np.nan),
            network.named(counts, context),
        )
        for axis, (name, law) in enumerate(model.initial.items())
        if isinstance(law, Law)
    ] + [
        (
            f"Observation '{network.columns[column]}'",
            law,
            factors.reading[:, column],
            network.named_for(column, counts, context),
        )
        for column, law in enumerate(network.laws)
    ]
    for where, law, y, named in laws:
        with np.errstate(all="ignore"):
            is_wrong = np.isnan(law.log_density(np.nan_to_num(y[:, None]), parameters | named)) & ~np.isnan(y[:, None])
        for row in np.flatnonzero(is_wrong)[:1]:
            fault = law.fault(_at(parameters | named, is_wrong.shape, row))
            return ModelError(f"{where}: {fault or 'its function gives NaN or infinity'}.")
    if model.stationary:
        return ModelError(
            f"At these parameters some rates are 0, and the process has several stationary laws. {REMEDY}"
        )
    return ModelError("At these parameters a rate is negative or not finite for a moment. Wrap it in max(0, ...).")


def too_costly(graph: Graph, theta: np.ndarray, work: np.ndarray, most_work: float) -> LimitError:
    """It names the step with the most `work`, and the fastest reaction there."""
    network, steps, step = graph.lattice.network, graph.lattice.steps, work.argmax()
    named = network.named(graph.inside.counts[graph.inside.step == step], steps.context[step])
    values = network.model.values(network.model.of_series(theta, steps.series[step]), named)
    rates = network.mean_rates(values)[: len(network.model.reactions)]
    return refusal(
        "work",
        f"One likelihood needs over {max(work.sum(), most_work):.3g} state updates, with "
        f"{graph.lattice.describe(graph.inside, step)}, and reaction "
        f"'{network.model.reactions[rates.max(axis=1).argmax()].name}' the fastest.",
    )
