"""Every experiment's quick mode runs, and gives numbers of the right kind."""

import pytest

from experiments import calibration, posteriors, samplers, stopping, variance
from experiments.benchmark.__main__ import main as benchmark
from experiments.sweep import quadrature, trials

pytestmark = pytest.mark.filterwarnings("ignore::pmjp_jax.errors.PmjpWarning")


def rows(printed):
    return [
        line.strip("| ").split(" | ") for line in printed.splitlines() if line.startswith("|") and "---" not in line
    ]


@pytest.fixture
def run(tmp_path, capfd):
    def quick(experiment, *flags):
        experiment.main(["--quick", "--figures", str(tmp_path), *flags])
        return rows(capfd.readouterr().out)

    return quick


@pytest.mark.slow
def test_variance_grows_as_fewer_terms_are_taken(run, tmp_path):
    (tmp_path / "lotka_volterra").mkdir()
    (tmp_path / "lotka_volterra" / "data.csv").write_text("time,X,Y\n0,5,20\n400,6,21\n800,6,19\n")
    for flags in ((), ("--data", str(tmp_path))):
        generous, _, mean = map(float, run(variance, *flags)[1][1:])
        assert 0 <= generous < mean < 0.1


@pytest.mark.slow
def test_stopping(run, tmp_path):
    table = run(stopping)
    assert 0 < float(table[1][1]) < 1 and table[3][0] == "1, MCWM" and (tmp_path / "sticking.png").stat().st_size > 5000


@pytest.mark.slow
def test_samplers(run):
    assert [(row[1], float(row[2]) > 0) for row in run(samplers)[1:]] == [("`roulette_mh`", True), ("`auto`", True)]


@pytest.mark.slow
def test_posteriors(run, tmp_path):
    run(posteriors)
    assert sorted(path.name for path in tmp_path.glob("*.png")) == [
        f"lotka_volterra-{kind}.png" for kind in ("pairs", "paths", "psrf")
    ]


@pytest.mark.slow
def test_calibration(capfd):
    for name, (_, _, _, ranked) in calibration.DESIGNS.items():
        calibration.main(["--quick", "--model", name])
        assert [sum(map(int, row[1].split())) for row in rows(capfd.readouterr().out)[1:]] == [1] * len(ranked)


@pytest.mark.parametrize(
    "seed",
    [4999, *(pytest.param(x, marks=pytest.mark.slow) for x in (4997, 4998, *range(5000, 5016)))],
)
def test_a_slice_of_the_sweep(seed):
    trial = trials.run_trial(seed)
    assert not trial.is_wrong and not trial.warnings


@pytest.mark.slow
def test_the_sweep_sees_a_wrong_posterior(monkeypatch):
    def shifted(*arguments):
        return [marginal._replace(cuts=1.5 * marginal.cuts) for marginal in quadrature.marginals(*arguments)]

    monkeypatch.setattr(trials, "marginals", shifted)
    assert trials.run_trial(5004).is_wrong


@pytest.mark.slow
def test_benchmark(capfd):
    benchmark(["--quick"])
    assert float(rows(capfd.readouterr().out)[1][-1]) > 0
