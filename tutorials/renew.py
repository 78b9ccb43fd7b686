"""Run the tutorials, store their outputs in place, and redraw the README's picture.

Usage: python tutorials/renew.py [NOTEBOOK ...]
"""

import base64
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

TUTORIALS = Path(__file__).parent
README_PICTURE = TUTORIALS.parent / "docs" / "images" / "evolution.png"
PICTURE_TAG = "readme-picture"


def renew(path: Path) -> None:
    """Run one notebook and save it, unless a cell fails or writes to stderr."""
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True).execute()
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        for output in cell.get("outputs", ()):
            # Progress bars go there, and so do warnings, with the paths of this installation.
            if output.get("name") == "stderr":
                sys.exit(f"{path.name} was not saved, since a cell wrote to stderr:\n{output.text}")
    nbformat.write(notebook, path)
    for cell in notebook.cells:
        if PICTURE_TAG in cell.metadata.get("tags", ()):
            README_PICTURE.write_bytes(base64.b64decode(cell.outputs[-1].data["image/png"]))


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(TUTORIALS.glob("*.ipynb"))):
        start = time.monotonic()
        renew(path)
        print(f"{path.name}: {time.monotonic() - start:.0f} s", flush=True)
