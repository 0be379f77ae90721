"""Run the notebooks, and fail on an error, a warning or a path of this machine in an output.

The files stay as they are, unless --write is given.
"""

import argparse
import base64
import io
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode
from PIL import Image
from traitlets.config import Config

ROOT = Path(__file__).resolve().parents[1]
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}
_PATH = re.compile(rf"{re.escape(str(ROOT))}/|site-packages|ipykernel_\d+")


def execute(path: Path) -> NotebookNode:
    """Return the notebook with fresh outputs, from a kernel of this Python in an empty folder."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        # Sockets in a private folder, so that no port is opened.
        config = Config({"KernelManager": {"transport": "ipc", "ip": f"{folder}/kernel"}})
        # The user's own kernels and IPython settings must not take part.
        os.environ.update(JUPYTER_DATA_DIR=folder, IPYTHONDIR=folder, JUPYTER_PREFER_ENV_PATH="1")
        NotebookClient(notebook, record_timing=False, resources=resources, config=config).execute()
    notebook.metadata = nbformat.from_dict(METADATA)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [_smaller(output) for output in cell.outputs if not _progress(output)]
    return notebook


def _progress(output: NotebookNode) -> bool:
    redrawn = output.get("name") == "stderr" and output.text.startswith("\r")
    return redrawn or "nutpie" in output.get("data", {}).get("text/html", "")


def _smaller(output: NotebookNode) -> NotebookNode:
    if picture := output.get("data", {}).get("image/png"):
        image, file = Image.open(io.BytesIO(base64.b64decode(picture))), io.BytesIO()
        image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(
            file, "png", optimize=True
        )
        output.data["image/png"] = base64.b64encode(file.getvalue()).decode()
    return output


def problems(notebook: NotebookNode) -> Iterator[str]:
    """Give each output that must not be there. A notebook catches any warning that it expects."""
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            words = output.get("text", "") + output.get("data", {}).get("text/plain", "")
            if output.get("name") == "stderr" or _PATH.search(words):
                yield f"cell [{cell.execution_count}]: {words.strip()}"


def main() -> int:
    """Run the notebooks that are named, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="by default all in notebooks/")
    parser.add_argument("--write", action="store_true", help="store the new outputs in the files")
    arguments, failed = parser.parse_args(), 0
    paths = arguments.paths or sorted((ROOT / "notebooks").glob("*.ipynb"))
    for path in paths:
        notebook = execute(path)
        found = list(problems(notebook))
        print(f"{path.name}: {'FAILED' if found else 'ok'}", *found, sep="\n  ", flush=True)
        failed += bool(found)
        if arguments.write and not found:
            nbformat.write(notebook, path)
    return 1 if failed or not paths else 0


if __name__ == "__main__":
    sys.exit(main())
