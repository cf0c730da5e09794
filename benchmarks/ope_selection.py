"""What tuning TD3+BC without the simulator costs: python benchmarks/ope_selection.py OUT

It repeats the search of `tune_baselines.py` on each tier of `aiyagari`, ranking the trials by an off-policy
estimate from their own training data. It resumes, writes every trial to `results/ope_selection.csv`,
and prints the table of `docs/ope.md`.
"""

import sys
from functools import partial
from pathlib import Path

import replay
from tune_baselines import DRAW, KNOBS, LEARNING_RATE, LEARNING_RATE_RATIO, SEED, STEPS, scan

import ham_env
from ham_agents.benchmark.baselines import baseline_config
from ham_agents.benchmark.jobs import Job, digest, run_jobs
from ham_agents.ope import fqe, model_based
from ham_agents.text import percent, to_csv, to_markdown
from ham_env.data.behaviors import TIERS

TRIALS = Path(__file__).with_name("results") / "ope_selection.csv"
JUDGES = ("exact", "model-based", "fqe")
KNOB, MIDDLE, RATIO = KNOBS["td3+bc"]


def train_and_judge(config, tier):
    data = ham_env.load_dataset(f"aiyagari/{tier}-10k-v0", DRAW)
    policy = replay.train(config, data, SEED, STEPS)
    score = ham_env.evaluate(policy, data.make_env())
    estimates = {"model-based": model_based(data, policy), "fqe": fqe(data, policy, SEED)}
    return {"consumption_loss": score.consumption_loss, "exact": score.value, **estimates}


def main(out):
    trials = {}

    def trial(tier, rate, value):
        config = baseline_config("td3+bc", {"learning_rate": rate, KNOB: value})
        facts = {"tier": tier, "learning_rate": rate, KNOB: value, "config": digest(repr(config))}
        (trials[tier, rate, value],) = run_jobs([Job(facts, partial(train_and_judge, config, tier))], out)
        return trials[tier, rate, value]

    def chosen(tier, judge):
        def loss(rate, value):
            return -trial(tier, rate, value)[judge]

        value = scan(partial(loss, LEARNING_RATE), MIDDLE, RATIO, reach=2)
        rate = scan(partial(loss, value=value), LEARNING_RATE, LEARNING_RATE_RATIO, reach=1)
        return f"{percent(trial(tier, rate, value)['consumption_loss'], 2)} ({value:g}, {rate:g})"

    rows = [[tier, *(chosen(tier, judge) for judge in JUDGES)] for tier in TIERS]
    TRIALS.write_text(to_csv([trials[key] for key in sorted(trials)]))
    print(to_markdown(["Tier", *JUDGES], rows))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
