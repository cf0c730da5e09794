"""Check d3rlpy's off-policy evaluation, FQE, against the exact value: python fqe_check.py [STEPS]"""

import sys

import d3rlpy
import gymnasium as gym

import ham_env
from ham_agents import CFQIConfig

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
# FQE needs data near the policy that it scores. On the uniform tier it settles much later.
env, data = gym.make("Aiyagari-v0"), ham_env.load_dataset("aiyagari/expert-10k-v0")
cfqi = CFQIConfig().create()
cfqi.fit(data)

d3rlpy.seed(0)
config = d3rlpy.ope.FQEConfig(
    gamma=0.95,
    learning_rate=1e-3,
    target_update_interval=20,
    encoder_factory=d3rlpy.models.VectorEncoderFactory([64, 64]),
)  # and no observation scaler: FQE would hand scaled observations to the policy
fqe = d3rlpy.ope.FQE(algo=cfqi.to_d3rlpy(), config=config)
logs = d3rlpy.logging.NoopAdapterFactory()
fqe.fit(data.to_d3rlpy(), n_steps=steps, n_steps_per_epoch=steps, logger_adapter=logs, show_progress=False)

starts, _ = gym.make_vec("Aiyagari-v0", 10_000).reset(seed=0)
print(f"FQE estimates {fqe.predict_value(starts, fqe.predict(starts)).mean():.2f}")
print(f"The exact value is {ham_env.evaluate(cfqi, env).value:.2f}")
