"""Exact Bayesian inference for population Markov jump processes.

Names are imported on first use, so that importing the package loads no JAX and changes no setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from . import kernels, plots, solvers
    from .analysis.evidence import evidence
    from .analysis.fit import fit
    from .analysis.goodness import check_fit
    from .analysis.paths import sample_events, sample_paths
    from .analysis.pointwise import add_log_likelihood
    from .analysis.predictive import add_predictive, sample_prior
    from .analysis.simulate import simulate
    from .data import Data, load_data, load_groups
    from .errors import DataError, ImpossibleDataError, LimitError, ModelError, PmjpError, PmjpWarning
    from .groups.many import fit_many, sample_many
    from .likelihood.estimate import estimate_log_likelihood
    from .likelihood.exact import log_likelihood
    from .likelihood.pure import build_likelihood
    from .limits import resource_limits
    from .model import Model, Prior, load_model
    from .progress import no_progress
    from .report import write_report
    from .results import load_inputs, load_result, save_result, summary
    from .sampling.sample import sample

__all__ = [
    "Data",
    "DataError",
    "ImpossibleDataError",
    "LimitError",
    "Model",
    "ModelError",
    "PmjpError",
    "PmjpWarning",
    "Prior",
    "add_log_likelihood",
    "add_predictive",
    "build_likelihood",
    "check_fit",
    "estimate_log_likelihood",
    "evidence",
    "fit",
    "fit_many",
    "kernels",
    "load_data",
    "load_groups",
    "load_inputs",
    "load_model",
    "load_result",
    "log_likelihood",
    "no_progress",
    "plots",
    "resource_limits",
    "sample",
    "sample_events",
    "sample_many",
    "sample_paths",
    "sample_prior",
    "save_result",
    "simulate",
    "solvers",
    "summary",
    "write_report",
]

_SUBPACKAGES = ("kernels", "plots", "solvers")
_HOMES = {
    "analysis.evidence": ("evidence",),
    "analysis.fit": ("fit",),
    "analysis.paths": ("sample_events", "sample_paths"),
    "analysis.pointwise": ("add_log_likelihood",),
    "analysis.predictive": ("add_predictive", "sample_prior"),
    "analysis.goodness": ("check_fit",),
    "data": ("Data", "load_data", "load_groups"),
    "groups.many": ("fit_many", "sample_many"),
    "progress": ("no_progress",),
    "errors": ("DataError", "ImpossibleDataError", "LimitError", "ModelError", "PmjpError", "PmjpWarning"),
    "likelihood.estimate": ("estimate_log_likelihood",),
    "likelihood.exact": ("log_likelihood",),
    "limits": ("resource_limits",),
    "model": ("Model", "Prior", "load_model"),
    "report": ("write_report",),
    "results": ("load_inputs", "load_result", "save_result", "summary"),
    "sampling.sample": ("sample",),
    "analysis.simulate": ("simulate",),
    "likelihood.pure": ("build_likelihood",),
}


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
