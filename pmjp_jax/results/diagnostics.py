"""The posterior table, and what it says about convergence in plain words."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from ..model.given import label_text
from .adapter import InferenceData, group_of, groups_of, mixing_of

COLUMNS = ["mean", "sd", "2.5%", "50%", "97.5%", "ess_bulk", "ess_tail", "r_hat"]
# The customary thresholds for rank-normalised diagnostics.
HIGHEST_R_HAT = 1.01
LOWEST_ESS = 400
_MOST_CUT_SHORT = 0.05  # of NUTS's trajectories. A few leave the draws as exact, and cost them little
_MORE_DRAWS = "with --draws or draws="


def scalar_draws(idata: InferenceData, group: str = "posterior") -> dict[str, np.ndarray]:
    """[chain, draw] values by name, with an entry for each element of a variable that has further dimensions."""
    draws = {}
    for name, variable in group_of(idata, group).items():
        variable = variable.transpose("chain", "draw", ...)
        values, last = variable.to_numpy().astype(float), str(variable.dims[-1])
        for index in np.ndindex(values.shape[2:]):
            is_labelled = len(index) == 1 and last in variable.coords and "_dim_" not in last
            place = f"[{label_text(variable[last].values[index])}]" if is_labelled else list(index) or ""
            draws[f"{name}{place}"] = values[:, :, *index]
    return draws


def draws_table(idata: InferenceData) -> pd.DataFrame:
    """A row for each chain and draw, numbered from 1 in the columns that R's package posterior expects."""
    by_name = scalar_draws(idata, "posterior" if "posterior" in groups_of(idata) else "prior")
    chain, iteration = np.indices(next(iter(by_name.values())).shape).reshape(2, -1) + 1
    numbers = {".chain": chain, ".iteration": iteration, ".draw": np.arange(len(chain)) + 1}
    return pd.DataFrame(numbers | {name: draws.ravel() for name, draws in by_name.items()})


def summary(idata: InferenceData) -> pd.DataFrame:
    """A DataFrame with a row for each unknown and derived quantity in the result `idata`.

    The columns are the mean, the sd, three quantiles, the bulk and tail effective sample sizes, and R-hat.
    """
    rows = {}
    for name, draws in scalar_draws(idata).items():
        with np.errstate(all="ignore"):
            sd = draws.std(ddof=1) if draws.size > 1 else np.nan
            rows[name] = [draws.mean(), sd, *np.quantile(draws, [0.025, 0.5, 0.975]), *mixing_of(draws)]
    return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS).rename_axis("parameter")


def convergence_problems(idata: InferenceData) -> list[str]:
    """Each reason to distrust the draws, with its remedy. An empty list is a clean bill, as far as draws can tell."""
    derived = str(group_of(idata, "posterior").attrs.get("derived", "")).split()  # they may well be constant
    by_name = {name: draws for name, draws in scalar_draws(idata).items() if name.partition("[")[0] not in derived}
    if not by_name:
        return []
    draws = np.stack(list(by_name.values()), axis=-1)
    length = draws.shape[1]
    if length < 8:
        return [f"With {length} draws a chain, convergence cannot be judged. Ask for 1,000 or so, {_MORE_DRAWS}."]
    table = summary(idata).loc[list(by_name)]
    found = [_sticking(draws), _frozen(by_name), _disagreement(table), _scarcity(table, length), *_trajectories(idata)]
    return [problem for problem in found if problem]


def _listed(names: pd.Index | list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def _disagreement(table: pd.DataFrame) -> str | None:
    high = table["r_hat"][table["r_hat"] > HIGHEST_R_HAT].sort_values(ascending=False)
    if high.empty:
        return None
    return (
        f"The chains disagree about {_listed(high.index)}: R-hat reaches {high.iloc[0]:.3f}, and should be at most "
        f"{HIGHEST_R_HAT}. Run longer, {_MORE_DRAWS}. If it stays high, look at the traces: the posterior may have "
        "several modes, or need tighter priors."
    )


def _scarcity(table: pd.DataFrame, length: int) -> str | None:
    effective = table[["ess_bulk", "ess_tail"]].min(axis=1)
    low = effective[effective < LOWEST_ESS].sort_values()
    if low.empty:
        return None
    wanted = math.ceil(1.25 * length * LOWEST_ESS / max(low.iloc[0], 1) / 100) * 100
    return (
        f"There are too few effective draws of {_listed(low.index)}: ESS falls to {math.floor(low.iloc[0])}, and "
        f"reliable intervals need {LOWEST_ESS}. Ask for about {wanted} draws a chain, {_MORE_DRAWS}."
    )


def _frozen(by_name: dict[str, np.ndarray]) -> str | None:
    frozen = [name for name, draws in by_name.items() if not np.isfinite(draws).all() or draws.min() == draws.max()]
    if not frozen:
        return None
    return (
        f"The draws of {_listed(frozen)} are all the same, or not finite, so they describe no posterior. "
        "Use a kernel that moves every unknown, such as method 'auto'."
    )


def _sticking(draws: np.ndarray) -> str | None:
    chains, length = draws.shape[:2]
    moved = (draws[:, 1:] != draws[:, :-1]).any(axis=-1)
    steps = np.arange(1, length)
    longest = 1 + (steps - np.maximum.accumulate(np.where(moved, steps, 0), axis=1)).max(axis=1)
    # Rejections alone give runs of geometric length, the longest of which grows with the log of the draws.
    rate = np.clip(np.median(moved.mean(axis=1)), 1e-9, 0.99)
    by_chance = math.log(chains * length) / -math.log1p(-rate)
    stuck = longest >= min(max(100, 5 * by_chance), max(40, length / 2))
    if not stuck.any():
        return None
    others = f", and {stuck.sum() - 1} more did likewise" if stuck.sum() > 1 else ""
    return (
        f"Chain {longest.argmax()} stuck at one value for {longest.max()} of its {length} draws{others}. That happens "
        "where the proposal fits badly or the likelihood estimate is noisy. Lengthen the warm-up, with --warmup or "
        "warmup=, or try another method."
    )


def _trajectories(idata: InferenceData) -> list[str]:
    stats, found = groups_of(idata).get("sample_stats", xr.Dataset()), []
    diverged, cut = (np.asarray(stats.get(name, 0)) == 1 for name in ("diverging", "reached_max_treedepth"))
    if diverged.any():
        found.append(
            f"{diverged.sum()} of the trajectories diverged, so part of the posterior may have been missed. Lengthen "
            "the warm-up, with --warmup or warmup=, and tighten vague priors, above all those of spreads. Where the "
            "likelihood has steps, as at a change point, use method 'roulette_mh'."
        )
    if cut.mean() > _MOST_CUT_SHORT:
        found.append(
            f"{cut.mean():.0%} of the trajectories were cut short at their greatest length, so the chains move slowly "
            "and may not have reached the ends of a ridge. Fix a parameter that the data do not determine, or tighten "
            f"its prior. Otherwise run longer, {_MORE_DRAWS}, or allow longer trajectories by a higher limit on work."
        )
    return found
