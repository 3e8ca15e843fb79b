"""Draw the README's picture from its example."""

import re
from pathlib import Path

from mfbo.report import panels
from mfbo.report.diagnostics import Diagnostics
from mfbo.report.plots import figure_of

DOCS = Path(__file__).parent

if __name__ == "__main__":
    readme, names = (DOCS.parent / "README.md").read_text("utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], names)
    data = Diagnostics(names["result"])
    figure = figure_of(panels.slices(data) + panels.progress(data))
    figure.savefig(DOCS / "images/example.png", dpi=100)
