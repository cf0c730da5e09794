"""Redraw the tables and figures of docs/leaderboard.md from the published runs: make leaderboard"""

import re
import shutil
import tempfile
from pathlib import Path

from ham_agents import leaderboard

DOCS = Path(__file__).parent.parent / "docs"

result, page = leaderboard(), (DOCS / "leaderboard.md").read_text()
for board in result.boards:
    before, marker, after = page.partition(f"<!-- {board.name} -->\n\n")
    page = before + marker + board.markdown().replace(" ‡", "") + re.sub(r"\A(\|.*\n)+\n.+\n", "", after)
(DOCS / "leaderboard.md").write_text(page)
with tempfile.TemporaryDirectory() as folder:
    result.save(folder)
    for name in re.findall(r"figures/([\w-]+\.png)", page):
        shutil.copy(Path(folder, name), DOCS / "figures")
