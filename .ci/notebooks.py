"""Run every notebook in a scratch folder. With --save, store the new outputs."""

import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
for path in sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb")):
    notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=1500, record_timing=False).execute(cwd=folder)
    print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
    if "--save" in sys.argv:
        partial = path.with_suffix(".part")
        nbformat.write(notebook, partial)
        partial.replace(path)
