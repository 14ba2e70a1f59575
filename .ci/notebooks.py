"""Executes the notebooks, and checks that each is fit to be stored. It changes none by default."""

import argparse
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
MOST_BYTES = 500_000
WIDGET = "application/vnd.jupyter.widget-view+json"


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    options = dict(record_timing=False, store_widget_state=False, coalesce_streams=True)
    options["resources"] = {"metadata": {"path": path.parent}}  # As Jupyter runs it.
    NotebookClient(notebook, timeout=900, kernel_name="python3", **options).execute()
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [output for output in cell.outputs if not is_notice(output)]
    for output in outputs(notebook):
        # A widget lives in its kernel. A viewer would show an error in its place.
        if output.get("data", {}).pop(WIDGET, None):
            output.data["text/plain"] = "Run the notebook to use the slider."
    notebook.metadata.language_info = {"name": "python"}
    return notebook


def is_notice(output: nbformat.NotebookNode) -> bool:
    """Whether it only says that a compilation is slow, which depends on the machine."""
    lines = output.text.splitlines() if output.get("name") == "stderr" else [""]
    return all(line.startswith("Still compiling") for line in lines)


def outputs(notebook: nbformat.NotebookNode) -> list[nbformat.NotebookNode]:
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def faults(notebook: nbformat.NotebookNode) -> list[str]:
    text, found = nbformat.writes(notebook), outputs(notebook)
    checks = {
        f"is over {MOST_BYTES} bytes": len(text.encode()) > MOST_BYTES,
        "has no picture": not any("image/png" in output.get("data", {}) for output in found),
        "holds a warning": any(output.get("name") == "stderr" for output in found),
        "holds a local path": any(f"{path}/" in text for path in (ROOT, sys.prefix, Path.home())),
    }
    return [fault for fault, present in checks.items() if present]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="by default, all in notebooks/")
    parser.add_argument("--write", action="store_true", help="store the new outputs")
    options = parser.parse_args()
    paths = options.paths or sorted((ROOT / "notebooks").glob("*.ipynb"))
    if not paths:
        sys.exit("There are no notebooks.")
    for path in paths:
        print(f"Executing {path.name}", flush=True)
        notebook = execute(path)
        if options.write:
            nbformat.write(notebook, path)
        if found := faults(nbformat.read(path, as_version=4)):
            sys.exit(f"As stored, {path.name} {' and '.join(found)}.")


if __name__ == "__main__":
    main()
