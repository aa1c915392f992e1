"""`sample`: from a model and a table to draws from the exact posterior."""

import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

import jax
import numpy as np

from .. import kernels
from ..data import Data
from ..errors import PmjpError, require_count, suggest, warn
from ..kernels.base import Kernel, as_kernel
from ..kernels.path_gibbs import require_finite
from ..likelihood.tuning import tune
from ..limits import how_to_raise
from ..model import Model
from ..precision import in_float64
from ..problem.segments import check_pair
from ..results import build_result, convergence_problems
from . import driver
from .checkpoint import Checkpoint
from .progress import Progress
from .runners import Trace

METHODS: dict[str, Callable[..., Kernel]] = {
    "auto": kernels.auto,
    "gibbs": kernels.gibbs,
    "roulette_mh": kernels.roulette_mh,
    "roulette_gibbs": kernels.roulette_gibbs,
    "nuts": kernels.nuts,
}
Params = Mapping[str, Any]


@in_float64
def sample(
    model: Model,
    data: Data,
    method: Any = "auto",
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    seed: int = 0,
    progress: bool = True,
    *,
    init: Params | Sequence[Params] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    **options: Any,
) -> Any:
    """Draw from the posterior, and return ArviZ inference data.

    `method` is a name or a kernel, and `options` go to the function of that name in `pmjp.kernels`: `limits`,
    `stopping`, `a`, `mcwm`, `proposals`. `init` gives starting parameters, for all chains or for each. With
    `checkpoint`, a folder, the same call resumes or extends the run. Ctrl-C returns the draws so far.
    """
    chains, draws, seed = require_count("chains", chains), require_count("draws", draws), require_count("seed", seed, 0)
    warmup = None if warmup is None else require_count("warmup", warmup, 0)
    options = {name: value for name, value in options.items() if value is not None}
    _check_method(model, data, method, options)
    starts = None if init is None else _given_starts(model, init, chains)
    name = method if isinstance(method, str) else as_kernel(method).name
    saved = None
    if checkpoint is not None:
        identity = {
            "model": model.fingerprint,
            "data": data.fingerprint,
            "seed": seed,
            "chains": chains,
            "method": name,
        }
        settings = json.dumps([options, starts], sort_keys=True, default=lambda x: np.asarray(x).tolist())
        saved = Checkpoint(checkpoint, model, identity | {"warmup": warmup, "options": settings})

    interrupted = False
    with Progress(progress and jax.process_index() == 0) as shown:
        digest: list[float] = []
        if isinstance(method, str) or starts is None:
            tuning = tune(model, data, shown.announce)
            digest = [*tuning.proposal.centres.ravel().tolist(), tuning.estimator.work]
            if starts is None:
                starts = model.theta_at(tuning.dispersed(np.random.default_rng(seed), chains))
        kernel = METHODS[method](model, data, **options) if isinstance(method, str) else as_kernel(method)
        run = driver.Run(seed, kernel.warmup if warmup is None else warmup, starts)
        if saved:
            saved.resume(kernel, run, digest)
        try:
            driver.advance(model, kernel, run, draws, shown, saved.save_if_due if saved else lambda _: None)
        except KeyboardInterrupt:
            if not run.draws:
                raise
            interrupted = True
        finally:
            if saved:
                saved.save(run)

    trace = jax.tree.map(lambda x: x[:, :draws], run.trace())
    notes = _notes(kernel, trace, options)
    if interrupted:
        notes.insert(0, f"Interrupted: the result holds the first {run.draws} of {draws} draws of each chain.")
    attrs: dict[str, str | int | float] = {
        "method": name, "kernel": kernel.name, "seed": seed, "warmup": run.warmup, "exact": int(kernel.exact),
        "interrupted": int(interrupted), "sampling_seconds": run.sampling_seconds, "notes": "\n".join(notes),
    }  # fmt: skip
    stats = {key: values for key, values in trace.stats.items() if key != "overflow"}
    result = build_result(model, data, {key: trace.params[key] for key in model.unknowns}, stats, attrs)
    for message in [*notes, *convergence_problems(result)]:
        warn(message)
    return result


def _check_method(model: Model, data: Data, method: Any, options: dict[str, Any]) -> None:
    check_pair(model, data)
    if isinstance(method, str) and method not in METHODS:
        raise PmjpError(f"There is no method '{method}'.{suggest(method, METHODS)}")
    for option in options:
        takers = [name for name, build in METHODS.items() if option in list(inspect.signature(build).parameters)[2:]]
        if not takers:
            raise PmjpError(f"sample has no option '{option}'.{suggest(option, inspect.signature(sample).parameters)}")
        if method not in takers:
            raise PmjpError(f"The option '{option}' is for method {' or '.join(takers)} only.")
    built_for = getattr(getattr(method, "state_space", None), "problem", None)
    if built_for and (built_for.model.fingerprint, built_for.data.fingerprint) != (model.fingerprint, data.fingerprint):
        raise PmjpError("This kernel was built for another model or table.")
    if method == "gibbs":
        require_finite(model, data, options.get("limits"))


def _given_starts(model: Model, init: Params | Sequence[Params], chains: int) -> np.ndarray:
    sets = [init] * chains if isinstance(init, Mapping) else list(init)
    if len(sets) != chains:
        raise PmjpError(f"init must be one dict of parameters, or one for each of the {chains} chains.")
    starts = np.array([model.bind(params)[1] for params in sets])
    for name, values in zip(model.unknowns, starts.T):
        if not np.isfinite(model.priors[name].log_density(values)).all():
            raise PmjpError(f"init puts '{name}' outside the support of its prior.")
    return starts


def _notes(kernel: Kernel, trace: Trace, options: dict[str, Any]) -> list[str]:
    """All that keeps the draws from being those of the exact posterior."""
    counts = {name: int(np.sum(trace.stats.get(name, 0))) for name in ("invalid", "too_costly", "at_limit")}
    notes = []
    if counts["invalid"]:
        notes.append(
            f"{counts['invalid']} proposals were rejected because a rate was negative or not finite there, or a law's "
            "argument was out of range. The posterior leaves those values out; use priors that exclude them."
        )
    if counts["too_costly"]:
        notes.append(
            f"{counts['too_costly']} proposals had rates so high that they were rejected as too costly to evaluate. "
            f"The posterior leaves them out, which matters only if they were many. {how_to_raise('work')}"
        )
    if counts["at_limit"]:
        notes.append(
            f"Paths pressed against the limits in {counts['at_limit']} draws, so the posterior is truncated. Raise the "
            "limits, or use a method that needs none, such as auto or roulette_gibbs."
        )
    if not kernel.exact and "limits" not in options:
        notes.append(f"'{kernel.name}' was built with an approximate option, so the draws are approximate.")
    return notes
