"""One group's run, and its file in a folder of results."""

import hashlib
import json
import re
from collections import Counter
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data import Data
from ..errors import PmjpError, require_count, require_path, warn
from ..model import Model, require_model
from ..results import check_writable, group_of, load_result, save_result, summary
from ..results.adapter import InferenceData, set_attributes
from ..sampling.sample import check_options, sample
from .workers import attempted

_PLAIN_NAME = re.compile(r"(?!(?i:con|prn|aux|nul|com\d|lpt\d)(\.|$))[A-Za-z0-9][A-Za-z0-9._-]{0,79}")
_SETTINGS = "group_settings"


def file_names(labels: list[Any]) -> dict[Any, str]:
    """A label is its own name where every file system would keep it apart. Otherwise a digest is added."""
    texts = {label: str(label) for label in labels}
    if len(set(texts.values())) < len(texts):
        raise PmjpError("Two labels are written alike, so their results would share a file. Rename one.")
    folded = Counter(text.casefold() for text in texts.values())
    return {
        label: f"{text}.nc"
        if _PLAIN_NAME.fullmatch(text) and folded[text.casefold()] == 1
        else f"{re.sub(r'[^A-Za-z0-9-]+', '_', text)[:60].lstrip('-')}~{_digest(text)}.nc"
        for label, text in texts.items()
    }


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode("utf-8", "backslashreplace")).hexdigest()[:12]


class Sampling(NamedTuple):
    model: Model
    settings: dict[str, Any]  # of `sample`
    folder: Path | None

    @classmethod
    def checked(cls, model: Model, folder: str | PathLike[str] | None, **settings: Any) -> "Sampling":
        """A mistake that every group would meet is raised at once."""
        require_model(model)
        if not isinstance(settings["method"], str) or "checkpoint" in settings:
            raise PmjpError("A kernel or a checkpoint serves one table. For many, give a method's name and a `folder`.")
        for name, least in {"chains": 1, "draws": 1, "seed": 0, "warmup": 0}.items():
            if name != "warmup" or settings[name] is not None:
                settings[name] = require_count(name, settings[name], least)
        settings = {name: value for name, value in settings.items() if value is not None}
        own = ("method", "chains", "draws", "seed", "warmup", "init")
        check_options(settings["method"], {name: value for name, value in settings.items() if name not in own})
        if folder is None:
            return cls(model, settings, None)
        path = Path(require_path("folder", folder)).expanduser().absolute()
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise PmjpError(f"Cannot make the folder {folder}: {error.strerror}. Choose another path.") from None
        check_writable(path / "result.nc")
        return cls(model, settings, path)

    def result(self, name: str, data: Data) -> InferenceData:
        """`name` is that of its file. Its warnings are given again if it is found there."""
        stamp = json.dumps(self.settings, sort_keys=True, default=lambda x: np.asarray(x).tolist())
        path = self.folder / name if self.folder else None
        idata = self._found(path, data, stamp) if path and path.exists() else None
        if idata is None:
            idata, cautions = attempted(lambda: sample(self.model, data, progress=False, **self.settings))
            if isinstance(idata, PmjpError):
                raise idata
            if group_of(idata, "posterior").attrs["interrupted"]:
                raise KeyboardInterrupt
            set_attributes(idata, {"warnings": "\n".join(cautions), _SETTINGS: stamp})
            if path:
                save_result(idata, path)
        for caution in str(group_of(idata, "posterior").attrs["warnings"]).splitlines():
            warn(caution)
        return idata

    def _found(self, path: Path, data: Data, stamp: str) -> InferenceData:
        """A result from another run is never taken for this one's, nor overwritten."""
        idata = load_result(path)
        attrs = group_of(idata, "posterior").attrs
        matches = {
            "another model": self.model.has_fingerprint(attrs.get("model_fingerprint", "")),
            "other data": isinstance(data, Data) and attrs.get("data_fingerprint") == data.fingerprint,
            "other settings": attrs.get(_SETTINGS) == stamp,
        }
        for difference in (name for name, holds in matches.items() if not holds):
            raise PmjpError(f"{path} holds a result from {difference}. Remove it, or choose another folder.")
        return idata

    def table(self, name: str, data: Data) -> pd.DataFrame:
        """For a run that keeps no draws in memory."""
        return summary(self.result(name, data)).reset_index().assign(file=name)
