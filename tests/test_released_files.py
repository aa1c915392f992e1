"""The files that release a7ee464 wrote still open whole. They are in fixtures/, and are never edited.

`python tests/test_released_files.py FOLDER` writes the same files with the installed package.
"""

import contextlib
import dataclasses
import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmjp_jax as pmjp
from pmjp_jax.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::pmjp_jax.errors.PmjpWarning")
STORED = Path(__file__).parent / "fixtures" / "files-a7ee464"
SETTINGS = {"chains": 2, "draws": 10, "seed": 3, "progress": False}

DECAY_MODEL = """\
[species]
X = 6
[parameters]
mu = "gamma(2, 2)"
[reactions]
die = "X -> 0 @ mu * X"
"""
SITES_TABLE = "site,time,X\nnorth,0,6\nnorth,1,4\nnorth,2,1\nsouth bank,0,6\nsouth bank,1,2\n"
SAMPLE_BY_SITE = "sample decay.toml sites.csv --by site -o by-site --chains 2 --draws 10 --seed 3 --no-progress"


def trial():
    """With censoring, labels, a gap in a running total, a unit of time, a derived name and a series parameter."""
    model = pmjp.Model(
        {"X": 6},
        {"mu": "gamma(2, 4)"},
        {"die": "X -> 0 @ mu * frailty * (1 + (arm == 'drug')) * X"},
        {"deaths": "exact(count(die))", "seen": "binomial(X, 0.8)"},
        start=0,
        covariates=["arm"],
        series_parameters={"frailty": "gamma(20, 20)"},
        derived={"lifetime": "1 / mu"},
        time_unit="week",
    )
    rows = {
        "series": ["a", "a", "a", "β", "β"],
        "time": [1, 2, 3, 1, 2],
        "arm": ["drug", "drug", "drug", "none", "none"],
        "deaths": [2, None, 5, 1, 2],
        "seen": ["3", "<3", "1", ">=4", None],
    }
    return model, pmjp.load_data(pd.DataFrame(rows), model, cumulative=["deaths"])


def queue():
    reactions = {"arrive": "0 -> X @ k", "leave": "X -> 0 @ mu * X"}
    model = pmjp.Model({"X": 2}, {"k": "gamma(4, 2)", "mu": "gamma(4, 4)"}, reactions)
    return model, pmjp.load_data({"time": [0, 1, 2, 3], "X": [2, 3, 1, 2]}, model)


def write_site_inputs():
    Path("decay.toml").write_text(DECAY_MODEL)
    Path("sites.csv").write_text(SITES_TABLE)


def assert_opens_whole(path, model, data):
    """Every stored variable and attribute is there, and the model and the table are those that were fitted."""
    result = pmjp.load_result(path)
    for group, stored in xr.load_datatree(path).children.items():
        for name, variable in stored.variables.items():
            np.testing.assert_array_equal(result[group][name], variable)
        assert stored.attrs.items() <= result[group].attrs.items()
    stored_model, stored_data = pmjp.load_inputs(result)
    assert stored_model.tables == model.tables
    assert model.has_fingerprint(result.attrs["model_fingerprint"])
    assert stored_data.fingerprint == data.fingerprint == result.attrs["data_fingerprint"]
    for field in dataclasses.fields(data):
        assert field.name == "series" or getattr(stored_data, field.name) == getattr(data, field.name)
    pd.testing.assert_frame_equal(stored_data.to_frame(), data.to_frame())
    return result


def test_a_result_of_format_2_opens_whole():
    model, data = trial()
    assert data.censored and data.labels and data.since_report
    result = assert_opens_whole(STORED / "result-format-2.nc", model, data)
    assert result.attrs["pmjp_format"] == 2
    assert result["posterior"]["frailty"].sizes == {"chain": 2, "draw": 10, "series": 2}
    assert set(pmjp.summary(result).index) == {"mu", "lifetime", "frailty[a]", "frailty[β]"}


def test_a_folder_of_groups_opens_whole_and_is_not_sampled_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_site_inputs()
    folder = shutil.copytree(STORED / "by-site", Path("by-site"))
    table = pd.read_csv(folder / "summary.csv")
    model = pmjp.load_model("decay.toml")
    groups = pmjp.load_groups("sites.csv", model, by="site")
    found = pmjp.sample_many(model, groups, folder=folder, **SETTINGS)
    assert list(found) == table["site"].tolist()
    for site, file in zip(table["site"], table["file"]):
        result = assert_opens_whole(STORED / "by-site" / file, model, groups[site])
        np.testing.assert_array_equal(found[site]["posterior"]["mu"], result["posterior"]["mu"])

    assert main(SAMPLE_BY_SITE.split()) == 0
    columns = ["site", "file", "mean", "sd"]
    rewritten = pd.read_csv(folder / "summary.csv")
    assert set(table) <= set(rewritten)
    pd.testing.assert_frame_equal(rewritten[columns], table[columns])
    assert {path.name: path.read_bytes() for path in folder.glob("*.nc")} == {
        path.name: path.read_bytes() for path in (STORED / "by-site").glob("*.nc")
    }


@pytest.mark.parametrize("is_retuned", [False, True], ids=["as stored", "tuned differently"])
def test_a_checkpoint_keeps_its_draws(tmp_path, is_retuned):
    """As stored, it may be tuned differently too: a later release need not repeat this one's warm-up."""
    with np.load(STORED / "checkpoint.npz") as archive:
        stored = dict(archive)
    if is_retuned:
        stored["header"] = json.dumps(json.loads(str(stored["header"])) | {"tuning": [0.0]})
    np.savez(tmp_path / "checkpoint.npz", **stored)
    result = pmjp.sample(*queue(), checkpoint=tmp_path, **SETTINGS | {"draws": 60})
    for index, name in enumerate(("k", "mu")):
        draws = result["posterior"][name].values
        assert draws.shape == (2, 60)
        np.testing.assert_array_equal(draws[:, :10], stored[f"draws.{index}"])
        assert len(np.unique(draws[:, 10:])) > 10
    np.testing.assert_array_equal(result["sample_stats"]["lp"][:, :10], stored["stats.lp"])


if __name__ == "__main__":
    target = Path(sys.argv[1]).absolute()
    warnings.simplefilter("ignore", pmjp.PmjpWarning)
    # Relative paths, since a result holds the name of its table.
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_site_inputs()
        main(SAMPLE_BY_SITE.split())
        shutil.copytree("by-site", target / "by-site")
        pmjp.sample(*queue(), checkpoint=".", **SETTINGS)
        shutil.copy("checkpoint.npz", target)
    pmjp.save_result(pmjp.sample(*trial(), **SETTINGS), target / "result-format-2.nc")
