"""The wrappers whose effect is known, by exact class: a subclass may do anything."""

from __future__ import annotations

MARKET = ("ham_env.envs.equilibrium:EquilibriumWrapper", "ham_env.envs.equilibrium:EquilibriumWrapper")
VEC_NORMALIZE = "stable_baselines3:VecNormalize"


def _gymnasium(names: str) -> set[str]:
    return {f"gymnasium:{name}" for name in names.split()}


# They leave observations, actions and rewards as they are.
PASS_THROUGH = {
    *_gymnasium("Wrapper VectorWrapper TimeLimit OrderEnforcing PassiveEnvChecker Autoreset DictInfoToList"),
    *_gymnasium(
        "RecordEpisodeStatistics RenderCollection RecordVideo HumanRendering AddWhiteNoise ObstructView"
    ),
    *(f"stable_baselines3:{name}" for name in ("Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder")),
    "minari:DataCollector",
    *MARKET,
}
# A policy never sees these, and a score is always in the household's own utility.
REWARDS = _gymnasium("TransformReward ClipReward NormalizeReward VectorizeTransformReward")
# Fixed maps of one action or observation. TransformAction and TransformObservation are not among them,
# since their functions may draw noise, remember the past or read the environment.
ACTIONS = _gymnasium("ClipAction RescaleAction")
OBSERVATIONS = _gymnasium(
    "RescaleObservation NormalizeObservation DtypeObservation FlattenObservation ReshapeObservation"
)
# Those that their constructor's arguments do not rebuild, or that may not pickle.
STATEFUL = _gymnasium("NormalizeObservation TransformReward")
# They hold many single environments, in this process or in others.
LOCAL_COPIES = {"gymnasium:SyncVectorEnv", "stable_baselines3:DummyVecEnv"}
REMOTE_COPIES = {"gymnasium:AsyncVectorEnv", "stable_baselines3:SubprocVecEnv"}


def kind_of(entry_point: str) -> str:
    """`module:Class` as the sets above spell it: the libraries move their classes between modules."""
    module, _, name = entry_point.partition(":")
    package = module.partition(".")[0]
    return f"{package}:{name}" if package in ("gymnasium", "stable_baselines3", "minari") else entry_point
