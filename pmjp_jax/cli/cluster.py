"""`sample --distributed`: joining the other processes, and keeping all but process 0 quiet."""

import contextlib
import io
import ipaddress
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..errors import PmjpError

_BY_HAND = "--coordinator HOST:PORT, --processes N and --process-id K"


class Cluster(NamedTuple):
    processes: int = 1
    leads: bool = True

    @contextlib.contextmanager
    def all_or_none(self) -> Iterator[None]:
        """A mistake that only one process meets stops them all, where the rest would wait for it."""
        try:
            yield
        except PmjpError:
            self._failing(True)
            raise
        if failed := self._failing(False):
            raise PmjpError(f"Process {failed[0]} has stopped. Its own output says why.")

    def _failing(self, here: bool) -> list[int]:
        if self.processes == 1:
            return []
        import numpy as np
        from jax.experimental.multihost_utils import process_allgather

        return np.flatnonzero(process_allgather(np.int32(here))).tolist()


def connection_settings(options: Namespace) -> dict[str, Any]:
    """The arguments of `jax.distributed.initialize`. With none, JAX asks the scheduler."""
    given = (options.coordinator, options.processes, options.process_id)
    if given == (None, None, None):
        return {}
    if not options.distributed:
        raise PmjpError(f"{_BY_HAND} go with --distributed.")
    if None in given:
        raise PmjpError(f"Give all of {_BY_HAND}, or under a scheduler such as Slurm none of them.")
    host, _, port = options.coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 65536):
        raise PmjpError(f"--coordinator takes HOST:PORT, such as node1:29500, not '{options.coordinator}'.")
    if options.process_id >= options.processes:
        raise PmjpError(f"--process-id counts from 0, so it must be below --processes, {options.processes}.")
    settings = {
        "coordinator_address": options.coordinator,
        "num_processes": options.processes,
        "process_id": options.process_id,
    }
    if _is_loopback(host):
        # By default the coordinator would listen on every interface.
        settings |= {"coordinator_bind_address": options.coordinator, "cluster_detection_method": "deactivate"}
    return settings


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


@contextlib.contextmanager
def _native_output_to_stderr() -> Iterator[None]:
    """Gloo announces its connections on standard output, which is for results alone."""
    sys.stdout.flush()
    with open(os.dup(1), "w", errors="backslashreplace") as original, contextlib.redirect_stdout(original):
        os.dup2(2, 1)
        try:
            yield
        finally:
            os.dup2(original.fileno(), 1)


@contextlib.contextmanager
def joined(options: Namespace) -> Iterator[Cluster]:
    """The processes part as the block ends, after which process 0 can use only its own devices."""
    settings = connection_settings(options)
    if not options.distributed:
        yield Cluster()
        return
    import jax

    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    with _native_output_to_stderr():
        try:
            jax.distributed.initialize(**settings)
        except (ValueError, RuntimeError) as error:
            remedy = (
                "Check the address." if settings else f"Launch under a scheduler such as Slurm, or give {_BY_HAND}."
            )
            raise PmjpError(f"Could not join the other processes: {str(error).rstrip('.')}. {remedy}") from None
        cluster = Cluster(jax.process_count(), jax.process_index() == 0)
        with contextlib.nullcontext() if cluster.leads else contextlib.redirect_stderr(io.StringIO()):
            yield cluster
        jax.distributed.shutdown()
