import csv
from pathlib import Path

import pytest

import ham_env
from ham_agents import CFQIConfig, run_benchmark
from ham_agents.benchmark.algorithms import resolve, with_settings
from ham_agents.benchmark.baselines import BASELINES, SHARED, baseline_config, winners
from ham_agents.benchmark.overrides import written
from ham_agents.bridge import training
from ham_env.data.behaviors import TIERS

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
EXPERT = "aiyagari/expert-1k-v0"


def config(spec, **settings):
    return with_settings([resolve(spec, 1)], settings)[0].parcel.open()


@pytest.mark.parametrize("name", BASELINES)
def test_the_shipped_winners_follow_from_the_kept_trials_and_lie_at_no_edge(name, monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    import tune_baselines

    with open(tune_baselines.TRIALS) as file:
        losses = {
            (t["tier"], float(t["learning_rate"]), float(t["value"])): float(t["consumption_loss"] or 1)
            for t in csv.DictReader(file)
            if t["algorithm"] == name
        }
    by_tier = {tier: settings for tier, settings in winners()[name].items() if "/" not in tier}
    assert tune_baselines.choose(name, lambda *trial: losses[trial]) == by_tier
    for tier in TIERS:
        _, *tried = zip(*(trial for trial in losses if trial[0] == tier), strict=True)
        for chosen, values in zip(winners()[name][tier].values(), tried, strict=True):
            assert min(values) < chosen < max(values), tier


def test_the_winners_by_dataset_follow_from_the_kept_trials(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    import tune_baselines

    with open(tune_baselines.DATASET_TRIALS) as file:
        losses = {
            (t["algorithm"], t["dataset"], t["settings"], int(t["draw"])): float(t["consumption_loss"] or 1)
            for t in csv.DictReader(file)
        }

    def winner(*pair):
        runs = len({trial[3] for trial in losses if trial[:2] == pair})
        return tune_baselines.improve(*pair, lambda each, draw: losses[*pair, written(each), draw], runs)

    shipped = {(name, key): each for name in BASELINES for key, each in winners()[name].items() if "/" in key}
    searched = {*tune_baselines.SEARCHED, *(trial[:2] for trial in losses)}
    assert shipped == {pair: winner(*pair) for pair in searched}


@pytest.mark.slow
def test_a_standard_dataset_gets_its_tiers_settings_and_other_data_the_shared_ones(ham):
    data = ham_env.load_dataset("multi-asset-1/medium-1k-v0", draw=3)
    datasets = {"by name": EXPERT, "loaded": data, "cut": data[:500]}
    rows = run_benchmark(["td3+bc", "td3+bc-shared"], datasets, "out", seeds=1, steps=2)
    assert [row["tuned_for"] for row in rows] == ["expert", SHARED, "medium", SHARED, SHARED, SHARED]
    searched = run_benchmark("iql", datasets, "out", seeds=1, steps=2)
    assert [row["tuned_for"] for row in searched] == ["aiyagari/expert", "multi-asset-1/medium", SHARED]
    assert {row["status"] for row in searched} == {"ok"}
    alpha = winners()["td3+bc"]["expert"]["alpha"]
    assert (
        f"alpha={alpha}" in rows[0]["tuned"]
        and resolve("td3+bc", 1, tier="expert").parcel.open().alpha == alpha
    )
    data[:500].save("mine.h5")
    said = ham(
        "benchmark", "--algo", "bc", "--dataset", "mine.h5", "--seeds", 1, "--steps", 2, "--out", "out"
    ).err
    assert "shared settings: mine.h5" in said


def test_a_setting_reaches_every_algorithm_that_has_it_and_names_the_run(ham):
    words = "benchmark", "--dataset", EXPERT, "--seeds", 1, "--steps", 100, "--out", "out", "--algo", "bc"
    ham(*words)
    ham(*words, "--algo", "cfqi", "--algo", "constant", "--set", "planes=3", "--set", "learning_rate=1e-9")
    with open("out/results.csv") as file:
        rows = {row["algorithm"]: float(row["consumption_loss"]) for row in csv.DictReader(file)}
    assert list(rows) == ["bc", "bc learning_rate=1e-09", "cfqi planes=3", "constant"]
    assert rows["bc learning_rate=1e-09"] > 2 * rows["bc"]
    assert "Did you mean 'learning_rate'" in ham(*words, "--set", "learning-rate=1", status=2).err


def test_settings_reach_shorthands_parts_and_the_users_own_config():
    import d3rlpy

    settings = {
        "critic_learning_rate": 0.5,
        "learning_rate": 0.25,
        "hidden_units": [8],
        "reward_scaler": None,
    }
    iql = config("iql", **settings, **{"actor_optim_factory.weight_decay": 0.1})
    assert (iql.actor_learning_rate, iql.critic_learning_rate, iql.reward_scaler) == (0.25, 0.5, None)
    assert iql.value_encoder_factory.hidden_units == iql.actor_encoder_factory.hidden_units == [8]
    assert (iql.actor_optim_factory.weight_decay, iql.critic_optim_factory.weight_decay) == (0.1, 0)
    assert config("cql", q_func_factory="qr").q_func_factory.get_type() == "qr"
    own = d3rlpy.algos.PLASConfig()
    assert config(own, lam=0.5).lam == 0.5 != own.lam
    assert config(CFQIConfig(), head="convex") == CFQIConfig(head="convex")
    with pytest.warns(UserWarning, match="gamma is 0.99"):  # d3rlpy's default, but asked for
        training.train(config("td3", gamma=0.99), ham_env.load_dataset(EXPERT), 0, 1)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("alpha", "big"),
        ("alpha", -1),
        ("tau", 2),
        ("batch_size", 0.5),
        ("hidden_units", 256),
        ("reward_scaler", "best"),
        ("compile_graph", 1),
        ("activation", "smooth"),
    ],
)
def test_a_bad_value_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=name):
        config("td3+bc", **{name: value})


def test_rebrac_does_not_clone_a_next_action_that_was_never_taken():
    plain, independent = baseline_config("rebrac", {}), ham_env.load_dataset("aiyagari/uniform-1k-v0")
    assert training.train(plain, ham_env.load_dataset(EXPERT), 0, 1).config.critic_beta > 0
    assert training.train(plain, independent, 0, 1).config.critic_beta == 0
    with pytest.warns(UserWarning, match="no next action"):
        training.train(baseline_config("rebrac", {"critic_beta": 0.5}), independent, 0, 1)


@pytest.mark.parametrize("name", [*BASELINES, "td3+bc recipe", "iql recipe", "bc recipe"])
@pytest.mark.slow
def test_the_leaderboards_replay_ends_at_d3rlpys_own_weights(name, monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    import replay
    from tune_baselines import RECIPES

    name, _, recipe = name.partition(" ")  # the recipes have decaying learning rates and nonlinear scalers
    settings = baseline_config(name, RECIPES[name]) if recipe else config(name)
    data = ham_env.load_dataset("aiyagari-hours/medium-1k-v0")

    def weights(train):
        networks = train(settings, data, 5, 12).impl.modules.get_torch_modules().values()
        return [weight.tolist() for network in networks for weight in network.parameters()]

    assert weights(replay.train) == weights(training.train)


@pytest.mark.parametrize(
    ("name", "setting"), [("BEAR", "warmup_steps"), ("PLAS", "warmup_steps"), ("BCQ", "rl_start_step")]
)
def test_training_that_ends_within_a_warm_up_is_warned_of(name, setting, recwarn):
    import d3rlpy

    data = ham_env.load_dataset(EXPERT)[:50]
    small = getattr(d3rlpy.algos, f"{name}Config")(batch_size=4)
    training.train(config(small, **{setting: 0}), data, 0, 1)
    assert not [each for each in recwarn if "warm-up" in str(each.message)]
    with pytest.warns(UserWarning, match=f"{setting}=1.*ignores the rewards"):
        training.train(config(small, **{setting: 1}), data, 0, 1)
