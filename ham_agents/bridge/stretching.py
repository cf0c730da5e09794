"""Another name for `scalers`, which programs import to register the `log` and `atanh` scalers."""

from ham_agents.bridge.scalers import AtanhActionScaler, LogObservationScaler  # noqa: F401
