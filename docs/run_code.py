"""Run the Python blocks of the README and of each page, in order, in an empty folder.

A block that needs a cluster, or minutes, follows the line `<!-- not run -->`: it is only compiled.
"""

import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib

DOCS = Path(__file__).parent.absolute()
BLOCK = re.compile(r"(<!-- not run -->\n)?```python\n(.*?)```", re.DOTALL)

if __name__ == "__main__":
    matplotlib.use("agg")
    for page in [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
        print(f"Running {page.name}")
        namespace = {"__name__": "__main__"}
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for skipped, source in BLOCK.findall(page.read_text(encoding="utf-8")):
                code = compile(source, page.name, "exec")
                if not skipped:
                    exec(code, namespace)
