"""Random tiny models and tables, with their likelihood by plain enumeration. It shares no code with the engine."""

import functools
import itertools
import math

import numpy as np
from problems import problem
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

PARAMS = {"a": 0.7, "b": 0.5, "p": 0.6, "s": 1.3}
MOST_C, MOST_FIRINGS = 17, 15  # the chance of passing either is far below the tolerance

# name: (equation, rate as text, what it needs, change of (A, B, C), rate)
REACTIONS = {
    "flip": ("A -> B", "a * A * dose", (1, 0, 0), (-1, 1, 0), lambda v: v["a"] * v["A"] * v["dose"]),
    "pull": (
        "A + B -> 2 B",
        "b * A * B / (s + B)",
        (1, 1, 0),
        (-1, 1, 0),
        lambda v: v["b"] * v["A"] * v["B"] / (v["s"] + v["B"]),
    ),
    "flop": ("B -> A", "b^2 * B", (0, 1, 0), (1, -1, 0), lambda v: v["b"] ** 2 * v["B"]),
    "pair": ("2 B -> A", "0.4", (0, 2, 0), (1, -2, 0), lambda v: 0.4),
    "make": ("B -> B + C", "a / 2", (0, 1, 0), (0, 0, 1), lambda v: v["a"] / 2),
    "lose": (
        "C -> 0",
        "max(0, s - 0.4 * A) * C",
        (0, 0, 1),
        (0, 0, -1),
        lambda v: max(0, v["s"] - 0.4 * v["A"]) * v["C"],
    ),
}
# column: (law as text, distribution given the values and the count of firings)
LAWS = {
    "A": (None, lambda v, n: stats.randint(v["A"], v["A"] + 1)),
    "B": (None, lambda v, n: stats.randint(v["B"], v["B"] + 1)),
    "C": (None, lambda v, n: stats.randint(v["C"], v["C"] + 1)),
    "total": ("exact(B + 2 * C)", lambda v, n: stats.randint(v["B"] + 2 * v["C"], v["B"] + 2 * v["C"] + 1)),
    "glow": ("normal(C + dose * A, s)", lambda v, n: stats.norm(v["C"] + v["dose"] * v["A"], v["s"])),
    "seen": ("binomial(B + C, p)", lambda v, n: stats.binom(v["B"] + v["C"], v["p"])),
    "calls": ("poisson(p * A + 0.2)", lambda v, n: stats.poisson(v["p"] * v["A"] + 0.2)),
    "burst": ("negative_binomial(B + 0.5, s)", lambda v, n: stats.nbinom(v["s"], v["s"] / (v["s"] + v["B"] + 0.5))),
    "flips": ("exact(count(flip))", lambda v, n: stats.randint(n, n + 1)),
    "cases": ("binomial(count(flip), p)", lambda v, n: stats.binom(n, v["p"])),
    "weekly": ("poisson(count_since_report(flip) + 0.1)", lambda v, n: stats.poisson(n + 0.1)),
}
COUNTING = ("flips", "cases", "weekly")


class Case:
    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.reactions = ["flip", *(name for name in list(REACTIONS)[1:] if rng.random() < 0.6)]
        self.columns = [
            str(name) for name in rng.choice([c for c in LAWS if c not in COUNTING], rng.integers(1, 4), False)
        ]
        self.counting = str(rng.choice([*COUNTING, "", ""]))
        self.columns += [self.counting] * bool(self.counting)
        self.start = {"A": rng.choice(["2", "3", "binomial(3, p)"]), "B": "1", "C": rng.choice(["0", "poisson(b)"])}
        self.rows = []
        for series in range(rng.integers(1, 4)):
            times = np.cumsum(rng.choice([0.0, 0.4, 0.4, 0.9], rng.integers(1, 5)))
            self.rows.append([{"series": series, "time": time, "dose": rng.choice([1.0, 1.0, 0.5])} for time in times])
        for rows in self.rows:
            self._filter(rows, PARAMS, fill_in=True)
        self.rows.append([row | {"series": 9} for row in self.rows[0]])

    def build(self):
        return problem(
            [row for rows in self.rows for row in rows],
            start=0,
            covariates=["dose"],
            species={name: str(count) for name, count in self.start.items()},
            parameters=dict.fromkeys("abs", "gamma(2, 2)") | {"p": "beta(2, 2)"},
            reactions={name: " @ ".join(REACTIONS[name][:2]) for name in self.reactions},
            observations={column: LAWS[column][0] for column in self.columns if LAWS[column][0]},
        )

    @functools.cached_property
    def states(self):
        sizes = (5, 5, MOST_C + 1, MOST_FIRINGS + 1 if self.counting else 1)
        return [state for state in itertools.product(*map(range, sizes)) if state[0] + state[1] <= 4]

    def _generator(self, params, dose):
        index = {state: position for position, state in enumerate(self.states)}
        entries = []
        for state, position in index.items():
            for name in self.reactions:
                _, _, needs, change, rate = REACTIONS[name]
                if all(count >= need for count, need in zip(state, needs)):
                    value = rate(params | dict(zip("ABC", state)) | {"dose": dose})
                    after = (
                        *(c + d for c, d in zip(state, change)),
                        state[3] + (name == "flip" and bool(self.counting)),
                    )
                    entries.append((position, position, -value))
                    if after in index:
                        entries.append((index[after], position, value))
        rows, columns, values = zip(*entries)
        return sparse.csc_array((values, (rows, columns)), (len(index),) * 2)

    def _filter(self, rows, params, fill_in=False):
        a, b, c, firings = np.array(self.states).T
        laws = {"binomial(3, p)": stats.binom(3, params["p"]), "poisson(b)": stats.poisson(params["b"])}
        mass = (firings == 0).astype(float)
        for counts, start in zip((a, b, c), self.start.values()):
            mass *= laws[start].pmf(counts) if start in laws else counts == int(start)
        time, dose, total = 0.0, rows[0]["dose"], 0.0
        generator = functools.cache(lambda dose: self._generator(params, dose))
        for row in rows:
            mass = np.maximum(expm_multiply(generator(dose) * (row["time"] - time), mass), 0)
            time, dose = row["time"], row["dose"]
            if fill_in:
                self._fill_in(row, self.states[self.rng.choice(len(mass), p=mass / mass.sum())])
            for column in self.columns:
                if not math.isnan(row[column]):
                    law = LAWS[column][1](params | {"A": a, "B": b, "C": c, "dose": dose}, firings)
                    mass = mass * (law.pdf if column == "glow" else law.pmf)(row[column])
            total += math.log(mass.sum())
            mass /= mass.sum()
            if self.counting and not (self.counting == "weekly" and math.isnan(row["weekly"])):
                mass = (mass.reshape(-1, MOST_FIRINGS + 1).sum(axis=1)[:, None] * np.eye(MOST_FIRINGS + 1)[0]).ravel()
        return total

    def _fill_in(self, row, state):
        values = PARAMS | dict(zip("ABC", state)) | {"dose": row["dose"]}
        for column in self.columns:
            is_blank = self.rng.random() < 0.3 and row is not self.rows[0][-1]
            row[column] = math.nan if is_blank else float(LAWS[column][1](values, state[3]).rvs(random_state=self.rng))

    def log_likelihood(self, params):
        return sum(self._filter(rows, params) for rows in self.rows)
