"""`sample`: from a model and a table to draws from the exact posterior."""

import contextlib
import inspect
import json
import math
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any, NamedTuple

import jax
import numpy as np

from ..data import Data
from ..devices import meanwhile
from ..errors import LimitError, PmjpError, require_count, require_path, suggest, warn
from ..kernels.base import Kernel, as_kernel
from ..kernels.hamiltonian import build_nuts
from ..kernels.independence import build_auto, build_particle_mh
from ..kernels.path_gibbs import build_gibbs, build_roulette_gibbs, require_finite, require_plain
from ..kernels.random_walk import build_roulette_mh
from ..likelihood.choice import PARTICLES, TRUNCATION, engine_behind
from ..likelihood.engine import engine_of, tune, tune_cheaper
from ..model import Model
from ..particles.estimator import ParticleEstimator
from ..precision import in_float64
from ..problem.problem import paired
from ..progress import PATIENCE, Progress, showing
from ..results import EFFORT_ATTRIBUTE, KEY_STATS, build_result, convergence_problems
from ..results.adapter import require_arviz
from ..warm_up.audit import Audit, audit, audited
from ..warm_up.tuning import Tuning
from . import driver
from .checkpoint import Checkpoint, sole_use
from .runners import Trace
from .series import INVALID_NOTE, sample_series_alone, series_draws

METHODS: dict[str, Callable[..., Kernel]] = {
    "auto": build_auto,
    "gibbs": build_gibbs,
    "roulette_mh": build_roulette_mh,
    "roulette_gibbs": build_roulette_gibbs,
    "nuts": build_nuts,
    "particles": build_particle_mh,
}
Params = Mapping[str, Any]
_AS_ASKED = "the method asks for it"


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
    """Draw from the posterior of the unknowns of `model`, given `data`. Returns ArviZ inference data.

    Each of the `chains` keeps so many `draws`, after `warmup` steps that are discarded: by default the method's own
    number. The same `seed` gives the same draws. With `progress`, what it is doing is shown on standard error.

    `method` is "auto", "particles", "nuts", "roulette_mh", "roulette_gibbs", "gibbs" or a kernel. "auto" takes state
    sets or particles, whichever costs less, and `attrs["engine"]` says which. `options` go to the function of the
    method's name in `pmjp.kernels`: `limits`, `stopping`, `a`, `mcwm`, `proposals`.

    `init` gives starting parameters: one dict, or one for each chain. With `checkpoint`, a folder, the same call
    resumes or extends the run. Ctrl-C returns the draws so far.

    An audit then estimates the posterior mass that the run missed, which is kept in `attrs["missed_mass"]`. Above 1%
    the run starts again with a wider warm-up, or warns.
    """
    chains, draws, seed = require_count("chains", chains), require_count("draws", draws), require_count("seed", seed, 0)
    warmup = None if warmup is None else require_count("warmup", warmup, 0)
    options = {name: value for name, value in options.items() if value is not None}
    model = paired(model, data)
    _check_method(model, data, method, options)
    checkpoint = None if checkpoint is None else require_path("checkpoint", checkpoint)
    if model.series_unknowns and not model.unknowns:
        with showing(progress and jax.process_index() == 0, PATIENCE) as shown:
            shown.announce("drawing the series parameters")
            return sample_series_alone(model, data, method, chains, draws, seed)
    starts = None if init is None else _given_starts(model, init, chains)
    name = method if isinstance(method, str) else as_kernel(method).name
    require_arviz()
    with sole_use(checkpoint), showing(progress and jax.process_index() == 0) as shown:
        saved = None
        if checkpoint is not None:
            identity = {"model": model.fingerprint, "data": data.fingerprint, "seed": seed, "chains": chains}
            settings = json.dumps([options, starts], sort_keys=True, default=lambda x: np.asarray(x).tolist())
            saved = Checkpoint(checkpoint, model, identity | {"method": name, "warmup": warmup, "options": settings})
        job = _Job(model, data, method, options, chains, draws, warmup, seed, starts, saved, shown)
        # A restart would discard what a checkpoint holds, and could not change what the user has fixed.
        is_fixed = not isinstance(method, str) or "limits" in options or options.get("stopping") == "paper"
        tuning, reason = None, _AS_ASKED
        if starts is not None and not isinstance(method, str):
            (kernel, run, trace), verdict, restarts = *job.attempt(None), 0
        else:
            tuning, reason = job.tune()
            for _ in range(saved.attempt if saved else 0):
                tuning = tuning.widened(shown.announce)
            may_restart = not is_fixed and not (saved and saved.is_resumed)
            (kernel, run, trace), verdict, tuning = audited(tuning, job.attempt, may_restart, shown.announce)
            restarts = tuning.attempt
        posterior, notes = {key: trace.params[key] for key in model.blocks}, _notes(kernel, trace, options)
        if model.series_unknowns:
            shown.announce("drawing the series parameters")
            try:
                estimator = kernel.estimator or (tuning or job.tune()[0]).estimator
                own, has_met_invalid = series_draws(estimator, trace, not (saved and saved.is_retuned), seed)
                posterior, notes = posterior | own, notes + [INVALID_NOTE] * has_met_invalid
            except (Exception, KeyboardInterrupt) as error:
                blank = np.full((chains, trace.length, len(data.series)), np.nan)
                posterior |= dict.fromkeys(model.series_unknowns, blank)
                notes.append(f"The series parameters could not be drawn, and are blank: {error!r}.")

    notes = [*(verdict.warnings if verdict else []), *notes]
    if verdict is None:
        notes.insert(
            0, f"Interrupted: the result holds the first {trace.length} of {draws} draws of each chain, unaudited."
        )
    engine = engine_behind(kernel.estimator) if kernel.estimator or tuning is None else engine_of(tuning)
    attrs: dict[str, str | int | float] = {
        "method": name, "kernel": kernel.name, "seed": seed, "warmup": run.warmup, "exact": int(kernel.exact),
        "interrupted": int(verdict is None), "sampling_seconds": run.sampling_seconds, "notes": "\n".join(notes),
        "missed_mass": verdict.missed_mass if verdict else math.nan,
        "missed_mass_error": verdict.standard_error if verdict else math.nan, "restarts": restarts,
        "engine": engine, "engine_reason": reason,
    }  # fmt: skip
    if isinstance(kernel.estimator, ParticleEstimator):
        attrs[EFFORT_ATTRIBUTE] = kernel.estimator.effort.as_text()
    dropped = ("overflow", *(KEY_STATS if model.series_unknowns else ()))
    result = build_result(
        model, data, posterior, {key: x for key, x in trace.stats.items() if key not in dropped}, attrs
    )
    try:
        notes += convergence_problems(result)
    except (Exception, KeyboardInterrupt) as error:  # nothing that fails now may cost the draws
        notes.append(f"Convergence could not be judged: {error!r}. Look at pmjp.summary before you trust the draws.")
    for message in notes:
        warn(message)
    return result


class _Job(NamedTuple):
    model: Model
    data: Data
    method: Any
    options: dict[str, Any]
    chains: int
    draws: int
    warmup: int | None
    seed: int
    starts: np.ndarray | None
    saved: Checkpoint | None
    shown: Progress

    def tune(self) -> tuple[Tuning, str]:
        """With the reason for its engine."""
        if not isinstance(self.method, str):
            try:
                engine = engine_behind(as_kernel(self.method).estimator)
                return tune(self.model, self.data, self.shown.announce, engine), _AS_ASKED
            except LimitError:  # a user's own kernel needs only starts and an audit, which either engine can give
                return tune_cheaper(self.model, self.data, self.shown.announce)[0], _AS_ASKED
        if self.method == "auto" and self.saved and self.saved.is_resumed:
            return tune(self.model, self.data, self.shown.announce, self.saved.engine), "the checkpoint began with it"
        if self.method == "auto":
            return tune_cheaper(self.model, self.data, self.shown.announce)
        engine = PARTICLES if self.method == "particles" else TRUNCATION
        try:
            return tune(self.model, self.data, self.shown.announce, engine), _AS_ASKED
        except LimitError as error:
            if engine == PARTICLES:
                raise
            raise LimitError(f"{error} Or use method 'auto', which turns to particles for a large problem.") from None

    def attempt(self, tuning: Tuning | None) -> tuple[tuple[Kernel, driver.Run, Trace], Audit | None]:
        """One run, and its audit unless it was interrupted. A user's kernel with its own starts needs no tuning."""
        model, saved, starts = self.model, self.saved, self.starts
        kernel = (
            METHODS[self.method](tuning, **self.options) if isinstance(self.method, str) else as_kernel(self.method)
        )
        if self.method == "auto":
            self.shown.announce(f"sampler: {kernel.name}")
        if starts is None:
            assert tuning is not None
            starts = tuning.starts(self.seed, self.chains)
        run, verdict = driver.Run(self.seed, kernel.warmup if self.warmup is None else self.warmup, starts), None
        if saved:
            saved.attempt, saved.engine = tuning.attempt if tuning else 0, engine_behind(kernel.estimator)
            saved.resume(
                kernel,
                run,
                [*tuning.proposal.mixture.centres.ravel().tolist(), tuning.estimator.work] if tuning else [],
            )
        try:
            with meanwhile(tuning.reference) if tuning else contextlib.nullcontext():
                try:
                    after_chunk = saved.save_if_due if saved else lambda _: None
                    driver.advance(model, kernel, run, self.draws, self.shown, after_chunk)
                finally:
                    if saved:
                        saved.save(run)
                theta = model.joined(run.trace().params)[:, : self.draws]
                verdict = self._audit(tuning, kernel, theta)
        except KeyboardInterrupt:
            if not run.draws:
                raise
        return (kernel, run, jax.tree.map(lambda x: x[:, : self.draws], run.trace())), verdict

    def _audit(self, tuning: Tuning | None, kernel: Kernel, theta: np.ndarray) -> Audit:
        try:
            return audit(
                tuning or self.tune()[0], kernel.estimator, theta, self.shown.announce, bool(kernel.independent)
            )
        except Exception as error:  # the draws are worth more than any error
            cause = error if isinstance(error, PmjpError) else f"It met {error!r}."
            return Audit(
                math.nan,
                math.nan,
                [f"The run could not be audited, so it may have missed part of the posterior. {cause}"],
            )


def check_options(method: Any, options: dict[str, Any]) -> None:
    if isinstance(method, str) and method not in METHODS:
        raise PmjpError(f"There is no method '{method}'.{suggest(method, METHODS)}")
    for option in options:
        takers = [name for name, build in METHODS.items() if option in list(inspect.signature(build).parameters)[1:]]
        if not takers:
            raise PmjpError(f"sample has no option '{option}'.{suggest(option, inspect.signature(sample).parameters)}")
        if method not in takers:
            raise PmjpError(f"The option '{option}' is for method {' or '.join(takers)} only.")


def _check_method(model: Model, data: Data, method: Any, options: dict[str, Any]) -> None:
    check_options(method, options)
    built_for = getattr(getattr(method, "estimator", None), "problem", None)
    if built_for and (built_for.model.fingerprint, built_for.data.fingerprint) != (model.fingerprint, data.fingerprint):
        raise PmjpError("This kernel was built for another model or table.")
    if method in ("gibbs", "roulette_gibbs"):
        require_plain(model)
    if method == "gibbs":
        require_finite(model, data, options.get("limits"))


def _given_starts(model: Model, init: Params | Sequence[Params], chains: int) -> np.ndarray:
    sets = [init] * chains if isinstance(init, Mapping) else list(init)
    if len(sets) != chains:
        raise PmjpError(f"init must be one dict of parameters, or one for each of the {chains} chains.")
    starts = np.array([model.bind(params)[1] for params in sets])
    for name, log_prior in zip(model.unknowns, model.prior.log_densities(starts).T):
        if not np.isfinite(log_prior).all():
            raise PmjpError(f"init puts '{name}' outside the support of its prior.")
    return starts


def _notes(kernel: Kernel, trace: Trace, options: dict[str, Any]) -> list[str]:
    """All that keeps the draws from being those of the exact posterior."""
    counts = {name: int(np.sum(trace.stats.get(name, 0))) for name in ("invalid", "at_limit")}
    notes = []
    if counts["invalid"]:
        notes.append(
            f"{counts['invalid']} proposals were rejected because a rate was negative or not finite there, a law's "
            "argument was out of range, or there was no stationary law. The posterior leaves those values out; use "
            "priors that exclude them."
        )
    if counts["at_limit"]:
        notes.append(
            f"Paths pressed against the limits in {counts['at_limit']} draws, so the posterior is truncated. Raise the "
            "limits, or use a method that needs none, such as auto or roulette_gibbs."
        )
    if not kernel.exact and "limits" not in options:
        notes.append(f"'{kernel.name}' was built with an approximate option, so the draws are approximate.")
    return notes
