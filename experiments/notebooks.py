"""Run every notebook: python -m experiments.notebooks [--save] [NAME ...].

--save stores the new outputs in them.
"""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"

if __name__ == "__main__":
    names = [name for name in sys.argv[1:] if name != "--save"] or [""]
    for path in sorted(path for name in names for path in FOLDER.glob(f"{name}*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=600, record_timing=False, resources={"metadata": {"path": FOLDER}}).execute()
        if "--save" in sys.argv:
            nbformat.write(notebook, path)
        print(f"{path.name} ran")
