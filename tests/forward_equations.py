"""Random tiny models with seasons, bursts, pulses, timed firings, a stationary start and series parameters.

Their likelihood solves the forward equations on a box, with SciPy. It shares no code with the engines.
"""

import functools
import itertools
import math
import warnings

import numpy as np
import pandas as pd
from scipy import integrate, linalg, stats

import pmjp_jax as pmjp

PARAMS = {"a": 0.7, "b": 0.5, "p": 0.6, "s": 0.83}
TOTAL, MOST_C = 3, 44  # A + B, and a count that is passed far less often than the tolerance
A, C = np.array(list(itertools.product(range(TOTAL + 1), range(MOST_C + 1)))).T
B = TOTAL - A

SEASONS = {
    "1": lambda v, t: 1.0,
    "1 + p * sin(3 * time + s)": lambda v, t: 1 + v["p"] * math.sin(3 * t + v["s"]),
    "ifelse(time < s, 0.4, 1.5 + tanh(time))": lambda v, t: 0.4 if t < v["s"] else 1.5 + math.tanh(t),
    "0.2 + max(0, s - time) * exp(-b * time)": lambda v, t: 0.2 + max(0, v["s"] - t) * math.exp(-v["b"] * t),
}
SIZES = {
    "": lambda v: stats.randint(1, 2),
    "geometric(b / 2)": lambda v: stats.nbinom(1, 1 / (1 + v["b"] / 2)),
    "poisson(p * B)": lambda v: stats.poisson(v["p"] * B[:, None]),
    "binomial(2, p)": lambda v: stats.binom(2, v["p"]),
    "negative_binomial(0.5, 4 * s)": lambda v: stats.nbinom(4 * v["s"], 4 * v["s"] / (4 * v["s"] + 0.5)),
}
# name: (text, the change of A and of C for each firing, the law of their number)
PULSES = {
    "halve": ("C -> 0 @ binomial(C, p)", (0, -1), lambda v, x: stats.binom(C[:, None], v["p"])),
    "stock": ("0 -> C @ poisson(b * stock)", (0, 1), lambda v, x: stats.poisson(v["b"] * x)),
    "push": ("A -> B @ exact(push)", (-1, 0), lambda v, x: stats.randint(x, x + 1)),
}
# column: (law, the law without its further zeros, their share)
LAWS = {
    "A": (None, lambda v: stats.randint(A, A + 1), lambda v: 0),
    "C": (None, lambda v: stats.randint(C, C + 1), lambda v: 0),
    "calls": ("zero_inflated(p / 2, poisson(C + time))", lambda v: stats.poisson(C + v["time"]), lambda v: v["p"] / 2),
    "seen": ("beta_binomial(B + C, s, 2)", lambda v: stats.betabinom(B + C, v["s"], 2), lambda v: 0),
    "noisy": (
        "negative_binomial(C + b, s)",
        lambda v: stats.nbinom(v["s"], v["s"] / (v["s"] + C + v["b"])),
        lambda v: 0,
    ),
    "glow": (
        "lognormal(log(1 + C + effort), s)",
        lambda v: stats.lognorm(v["s"], scale=1 + C + v["effort"]),
        lambda v: 0,
    ),
    "grade": ("categorical(1 - p * A / 3, p * A / 3)", lambda v: stats.bernoulli(v["p"] * A / 3, loc=1), lambda v: 0),
}
LINKED = {"A": "binomial(3, p)", "B": "3 - A", "C": "binomial(B, 0.3)"}
TIMED = ({}, {}, {"flips": ["flip"]}, {"either": ["flip", "flop"]}, {"flips": ["flip"], "makes": ["make"]})


def _shifted(change_of_a, change_of_c, weights):
    """[from, to], without what leaves the box."""
    a, c, matrix = A + change_of_a, C + change_of_c, np.zeros((len(A), len(A)))
    inside = (a >= 0) & (a <= TOTAL) & (c >= 0) & (c <= MOST_C)
    matrix[inside, (a * (MOST_C + 1) + c)[inside]] = np.broadcast_to(weights, A.shape)[inside]
    return matrix


def _by_size(unit, law):
    chances = np.broadcast_to(law.pmf(np.arange(MOST_C + 1)[None]), (len(A), MOST_C + 1))
    return sum(_shifted(size * unit[0], size * unit[1], chances[:, size]) for size in range(MOST_C + 1))


class Case:
    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.season, self.size = (list(options)[rng.integers(len(options))] for options in (SEASONS, SIZES))
        self.timed, self.pulses = TIMED[rng.integers(len(TIMED))], [name for name in PULSES if rng.random() < 0.35]
        self.stationary, self.by_series, self.linked = rng.random(3) < (0.3, 0.3, 0.5)
        self.columns = [str(name) for name in rng.choice(list(LAWS), rng.integers(1, 3), False)]
        self.params = PARAMS | ({"own": np.array([0.6, 1.4])} if self.by_series else {})
        self.rows = []
        for series in range(2):
            times = 0.1 + np.cumsum(rng.choice([0.0, 0.4, 0.4, 0.7], rng.integers(2, 5)))
            rows = [
                {"series": series, "time": t, "arm": rng.choice(["drug", "none"]), "effort": rng.choice([1, 0.5])}
                for t in times
            ]
            rows[-1]["arm"], rows[0]["arm"] = ("drug", "none")
            self.rows.append(rows)
            self._filter(series, self.params, fill_in=True)

    def build(self):
        observations = {column: LAWS[column][0] for column in self.columns if LAWS[column][0]}
        model = pmjp.Model(
            species=LINKED if self.linked else {"A": 2, "B": 1, "C": 1},
            parameters=dict.fromkeys("abs", "gamma(2, 2)") | {"p": "beta(2, 2)"},
            series_parameters={"own": "lognormal(log(a), s)"} if self.by_series else {},
            derived={"season": self.season},
            reactions={
                "flip": f"A -> B @ {'own' if self.by_series else 'a'} * season * A * effort",
                "flop": "B -> A @ b * B * (1 + (arm == 'drug'))",
                "make": f"B -> B + {self.size} C @ a / 2",
                "lose": "C -> 0 @ s * C",
            },
            pulses={name: PULSES[name][0] for name in self.pulses},
            observations=observations | {column: f"timed({', '.join(own)})" for column, own in self.timed.items()},
            start=0.1, covariates=["arm"], interval_covariates=["effort"], stationary=bool(self.stationary),
        )  # fmt: skip
        with warnings.catch_warnings(action="ignore"):
            return model, pmjp.load_data(pd.DataFrame([row for rows in self.rows for row in rows]), model)

    def _jumps(self, v, own, arm, effort):
        """By reaction: its rates without the season, and where it leads."""
        return {
            "flip": (own * effort * A, _shifted(-1, 0, 1.0)),
            "flop": (v["b"] * B * (1 + (arm == "drug")), _shifted(1, 0, 1.0)),
            "make": (v["a"] / 2 * (B > 0), _by_size((0, 1), SIZES[self.size](v))),
            "lose": (v["s"] * C, _shifted(0, -1, 1.0)),
        }

    def _generators(self, jumps, blocked):
        """The part with the season, and the rest."""
        parts = {
            name: rates[:, None] * (leads * (name not in blocked) - np.eye(len(A)))
            for name, (rates, leads) in jumps.items()
        }
        return parts.pop("flip"), sum(parts.values())

    def _start(self, v, own, row):
        if self.stationary:
            seasonal, rest = self._generators(self._jumps(v, own, row["arm"], row["effort"]), ())
            generator = SEASONS[self.season](v, 0.1) * seasonal + rest
            generator[:, 0] = 1.0
            return np.maximum(linalg.solve(generator.T, np.eye(len(A))[0]), 0)
        return stats.binom.pmf(A, 3, v["p"]) * stats.binom.pmf(C, B, 0.3) if self.linked else 1.0 * (A == 2) * (C == 1)

    def _flow(self, mass, v, jumps, begin, end, blocked):
        seasonal, rest = self._generators(jumps, blocked)
        for span in itertools.pairwise(sorted({begin, end, min(max(v["s"], begin), end)})):
            inside = np.nextafter(span[0], np.inf), np.nextafter(span[1], -np.inf)

            def change(t, x, inside=inside):
                return SEASONS[self.season](v, np.clip(t, *inside)) * (x @ seasonal) + x @ rest

            mass = integrate.solve_ivp(change, span, mass, "DOP853", rtol=1e-11, atol=1e-15).y[:, -1]
        return np.maximum(mass, 0)

    def _fired(self, mass, v, jumps, time, counts):
        def once(column):
            factors = {"flip": SEASONS[self.season](v, time)}
            return sum(factors.get(name, 1) * jumps[name][0][:, None] * jumps[name][1] for name in self.timed[column])

        orders = set(itertools.permutations([column for column, count in counts.items() for _ in range(count)]))
        return sum(functools.reduce(np.matmul, map(once, order), mass) for order in orders)

    def _weights(self, v, row, column):
        law, share, cell = LAWS[column][1](v | row), LAWS[column][2](v), str(row[column])
        y, is_count = float(cell.lstrip("<>=")), column != "glow"
        if cell[0] not in "<>":
            return share * (y == 0) + (1 - share) * (law.pmf if is_count else law.pdf)(y)
        cut = y - is_count * (cell[1] != "=" if cell[0] == "<" else cell[1] == "=")
        return (
            share * (cut >= 0) + (1 - share) * law.cdf(cut)
            if cell[0] == "<"
            else share * (cut < 0) + (1 - share) * law.sf(cut)
        )

    def _filter(self, series, v, fill_in=False, weigh=None):
        """`weigh` is a time and a function of the state, whose mean given the data multiplies the likelihood."""
        rows, own = self.rows[series], v["own"][series] if self.by_series else v["a"]
        mass, time, arm = self._start(v, own, rows[0]), 0.1, rows[0]["arm"]
        blocked = [name for names in self.timed.values() for name in names]
        for now, tie in ((now, list(tie)) for now, tie in itertools.groupby(rows, lambda row: row["time"])):
            jumps = self._jumps(v, own, arm, tie[0]["effort"])
            if weigh and time < weigh[0] < now:
                mass, time = self._flow(mass, v, jumps, time, weigh[0], blocked) * weigh[1], weigh[0]
            mass, time, arm = self._flow(mass, v, jumps, time, now, blocked), now, tie[-1]["arm"]
            for row, column in itertools.product(tie if fill_in else (), self.timed):
                row[column] = int(self.rng.choice([0, 0, 1, 1, 2])) * (row is tie[-1])
                row[column] *= bool(
                    self._fired(mass, v, jumps, now, {name: row.get(name, 0) for name in self.timed}).sum() > 1e-9
                )
            mass = self._fired(mass, v, jumps, now, {column: sum(row[column] for row in tie) for column in self.timed})
            for row, column in itertools.product(tie, self.columns):
                if fill_in:
                    self._fill_in(v, row, column, mass, row is rows[-1])
                mass = mass if row[column] == "" else mass * self._weights(v, row, column)
            for name, row in itertools.product(self.pulses, tie):
                if fill_in:
                    row[name] = int(self.rng.random() < 0.5 and (name != "push" or mass @ (A > 0) > 0.05 * mass.sum()))
                if row[name] and now < rows[-1]["time"]:
                    mass = mass @ _by_size(PULSES[name][1], PULSES[name][2](v, row[name]))
        return mass.sum()

    def _fill_in(self, v, row, column, mass, is_last):
        drawn = LAWS[column][1](v | row).rvs(size=len(A), random_state=self.rng)[
            self.rng.choice(len(A), p=mass / mass.sum())
        ]
        forms = (
            [f"{drawn:.6g}"] * 4 + [f"<={drawn:.6g}", f">={drawn:.6g}", f"<{drawn + 1:.6g}"] + [""] * 2 * (not is_last)
        )
        row[column] = str(self.rng.choice(forms + [f">{drawn - 1:.6g}"] * bool(drawn >= 1)))

    def log_likelihood(self, params):
        return sum(math.log(self._filter(series, params)) for series in range(2))

    def smoothed_mean(self, series, time, counts):
        """Between two rows."""
        return self._filter(series, self.params, weigh=(time, counts)) / self._filter(series, self.params)
