"""Checkpoints: one NumPy archive with a JSON header and no pickle, replaced atomically."""

import json
import os
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np

from ..errors import PmjpError, warn
from ..kernels.base import Kernel
from ..likelihood.choice import PARTICLES, TRUNCATION
from ..model import Model
from ..warm_up.budgets import RESTARTS
from .driver import Run, enlarged, runner_for
from .runners import Trace, params_of

FORMAT_VERSION = 1
_FILE, _LOCK = "checkpoint.npz", ".lock"
_SECONDS = 3.0
_NAMES = {"model": "model", "data": "data set", "seed": "seed", "chains": "number of chains", "method": "method",
          "options": "set of options", "warmup": "length of warm-up"}  # fmt: skip


@contextmanager
def sole_use(folder: str | PathLike[str] | None) -> Iterator[None]:
    """Keep a second run out of the folder. The system releases the lock however this process ends."""
    lock = None
    if folder is not None and jax.process_index() == 0:
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(Path(folder) / _LOCK)
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise PmjpError(
                f"Another run is using the checkpoint folder {folder}. Wait for it to end, or choose another folder."
            ) from None
        except OSError as error:
            raise PmjpError(f"Cannot write checkpoints to {folder}: {error.strerror}. Choose another folder.") from None
        except NotImplementedError:
            warn(f"The file system of {folder} has no locks, so see to it that no other run uses this folder.")
    try:
        yield
    finally:
        if lock:
            lock.release()


class Checkpoint:
    """`identity` must match for a run to resume. It is checked here, before any time is spent."""

    def __init__(self, folder: str | PathLike[str], model: Model, identity: dict[str, Any]) -> None:
        self.path, self.model, self.identity = Path(folder) / _FILE, model, json.loads(json.dumps(identity))
        self.tuning: list[float] = []
        self.attempt = 0  # the restarts that audits have caused
        self.engine = TRUNCATION
        self._due = 0.0
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            probe = self.path.with_suffix(f".{os.getpid()}.tmp")
            probe.touch()
            probe.unlink()
        except OSError as error:
            raise PmjpError(f"Cannot write checkpoints to {folder}: {error.strerror}. Choose another folder.") from None
        self._stored = self._read() if self.path.exists() else None
        self.is_resumed = self._stored is not None
        if self._stored:
            self.attempt = min(int(self._stored[0].get("attempt", 0)), RESTARTS)
            self.engine = PARTICLES if self._stored[0].get("engine") == PARTICLES else TRUNCATION

    def _read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        try:
            with np.load(self.path, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(str(arrays.pop("header")))
            is_newer = header["format_version"] > FORMAT_VERSION
            if not is_newer and self.model.has_fingerprint(header["identity"]["model"]):
                header["identity"]["model"] = self.identity["model"]
            different = [] if is_newer else [key for key in _NAMES if header["identity"][key] != self.identity[key]]
        except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
            raise PmjpError(f"{self.path} is damaged or is not a checkpoint. Delete it to start afresh.") from None
        if is_newer:
            raise PmjpError(f"{self.path} was written by a newer pmjp_jax. Upgrade to resume it.")
        if different:
            raise PmjpError(
                f"{self.path} belongs to a run with another {_NAMES[different[0]]}. Repeat that run's command, or "
                "choose another checkpoint folder."
            )
        return header, arrays

    is_retuned = False  # the stored draws came from another estimator

    def resume(self, kernel: Kernel, run: Run, tuning: list[float]) -> None:
        """Move a fresh run to where the stored one was. `tuning` is a digest of the warm-up behind the kernel."""
        self.tuning = tuning
        if self._stored is None:
            return
        header, arrays = self._stored
        run.iteration, run.warmup, run.sampling_seconds = (
            header["iteration"],
            header["warmup"],
            header["sampling_seconds"],
        )
        if run.draws:
            params = {name: arrays[f"draws.{index}"] for index, name in enumerate(self.model.blocks)}
            run.traces = [Trace(params, {key[6:]: x for key, x in arrays.items() if key.startswith("stats.")})]
        leaves = [arrays[f"state.{index}"] for index in range(sum(key.startswith("state.") for key in arrays))]
        if len(tuning) == len(header["tuning"]) and np.allclose(tuning, header["tuning"], rtol=1e-6, atol=1e-9):
            for overflow in header["overflows"]:
                kernel = enlarged(kernel, overflow)
            fresh, structure = jax.tree.flatten(runner_for(self.model, kernel).start(run.seed, run.starts))
            if [np.shape(leaf) for leaf in fresh] == [leaf.shape for leaf in leaves]:
                run.state, run.overflows = jax.tree.unflatten(structure, leaves), header["overflows"]
                return
        warn(
            "The checkpoint's sampler was tuned differently, as happens after an upgrade. Its draws are kept, and the "
            "chains go on from their last parameters, but not with the draws of an unbroken run."
        )
        run.starts, self.is_retuned = arrays["last"], True

    def save_if_due(self, run: Run) -> None:
        if time.monotonic() >= self._due:
            self.save(run)

    def save(self, run: Run) -> None:
        if jax.process_index() != 0 or run.state is None:
            return
        began = time.monotonic()
        header = {
            "format_version": FORMAT_VERSION, "identity": self.identity, "tuning": self.tuning, "warmup": run.warmup,
            "iteration": run.iteration, "overflows": run.overflows, "sampling_seconds": run.sampling_seconds,
            "attempt": self.attempt, "engine": self.engine,
        }  # fmt: skip
        arrays: dict[str, Any] = {f"state.{index}": leaf for index, leaf in enumerate(jax.tree.leaves(run.state))}
        arrays["last"] = self.model.joined(params_of(self.model, run.state))
        if run.draws:
            arrays |= {f"draws.{index}": run.trace().params[name] for index, name in enumerate(self.model.blocks)}
            arrays |= {f"stats.{name}": values for name, values in run.trace().stats.items()}
        partial = self.path.with_suffix(".partial")
        try:
            with partial.open("wb") as file:
                np.savez(file, allow_pickle=False, header=json.dumps(header), **arrays)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.path)
        except OSError as error:
            warn(f"Could not save {self.path}: {error.strerror}. Sampling goes on, and the earlier checkpoint stands.")
        self._due = time.monotonic() + max(_SECONDS, 10 * (time.monotonic() - began))
