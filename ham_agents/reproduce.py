"""The released name of `ham_agents.papers`.

Programs and stored results name the papers' economies by module, as in
`ham_agents.reproduce.floden_2001:Floden2001-v0`, so those modules import under this name too.
"""

import sys

from ham_agents.papers import (
    PAPERS,
    Comparison,
    Reproduction,
    Statistic,
    aiyagari_mcgrattan_1998,
    floden_2001,
    huggett_1996,
    pijoan_mas_2006,
    reproduce,
)

__all__ = ["PAPERS", "Comparison", "Reproduction", "Statistic", "reproduce"]

for _module in (aiyagari_mcgrattan_1998, floden_2001, huggett_1996, pijoan_mas_2006):
    sys.modules[_module.__name__.replace("papers", "reproduce")] = _module
