"""The paper's economy, with continuous labour."""

from ham_env.economy import CRRA, ContinuousAR1
from ham_env.economy.catalog.registry import register

register(
    "AiyagariContinuous-v0",
    preferences=CRRA(home_production=0.1, temperature=0.1),
    shocks=ContinuousAR1(),
    z=(1.13138, 0.13075),
)
