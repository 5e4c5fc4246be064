"""Runs the code of a page as it is written. As a script, it renews the pages' output and figures.

- An `sh` or `python` block is run, and a `text` block right after it holds what it printed. If that
  ends with "…", it keeps its length.
- A `toml` block whose first line is a comment with a file's name is saved as that file.
- An image's title is the file that the page's code draws it into.
"""

import contextlib
import io
import os
import pty
import re
import subprocess
import sys
import tempfile
import termios
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
SET_UP = ("pip install", "make")
"""Lines that begin so are left to `make check-install` and `.ci/run`."""

_BLOCK = re.compile(r"^```(sh|python|toml)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.M | re.S)
_IMAGE = re.compile(r'!\[.*?\]\((\S+) "(.+?)"\)')


def commands(page: Path) -> list[str]:
    blocks = _BLOCK.findall(page.read_text(encoding="utf-8"))
    return [line for kind, code, _ in blocks if kind == "sh" for line in code.splitlines()]


def run(page: Path) -> tuple[str, dict[str, Any]]:
    """In the working folder. Gives the page with today's output, and its Python variables."""
    scope: dict[str, Any] = {"__name__": __name__}

    def renewed(block: re.Match[str]) -> str:
        kind, code, shown = block.groups()
        printed = io.StringIO()
        if kind == "toml" and (name := re.match(r"# (\S+\.toml)\n", code)):
            Path(name[1]).write_text(code, encoding="utf-8")
        elif kind == "python":
            with contextlib.redirect_stdout(printed):
                exec(code, scope)
        for line in code.splitlines() if kind == "sh" else ():
            if not line.startswith(SET_UP):
                printed = io.StringIO(_on_a_terminal(line))
        if shown is None:
            return block[0]
        lines = [line.rstrip() for line in printed.getvalue().strip("\n").splitlines()]
        if shown.endswith("…\n"):
            lines = [*lines[: shown.count("\n") - 1], "…"]
        return f"```{kind}\n{code}```\n\n```text\n" + "\n".join(lines) + "\n```\n"

    return _BLOCK.sub(renewed, page.read_text(encoding="utf-8")), scope


def _on_a_terminal(command: str) -> str:
    """What it prints there, without its progress."""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (50, 100))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with (
        subprocess.Popen(
            command, shell=True, stdout=theirs, env=os.environ | {"PATH": path}
        ) as job,
        open(ours, "rb", buffering=0) as terminal,
    ):
        os.close(theirs)
        printed = b""
        # A terminal that has been closed raises an error, where a pipe would end.
        with contextlib.suppress(OSError):
            while more := terminal.read(4096):
                printed += more
    if job.returncode:
        raise subprocess.CalledProcessError(job.returncode, command, printed)
    return printed.decode()


def figures(page: Path) -> dict[Path, Path]:
    """For each that the page shows, the file that its code draws."""
    found = _IMAGE.findall(page.read_text(encoding="utf-8"))
    return {page.parent / shown: Path(drawn) for shown, drawn in found}


def save_small(drawn: Any, path: Path) -> None:
    from PIL import Image

    Image.open(drawn).convert("RGB").quantize(255, dither=Image.Dither.NONE).save(
        path, optimize=True
    )


def renew(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if page.suffix == ".ipynb":
            import nbclient
            import nbformat

            notebook = nbclient.execute(nbformat.read(page, 4), record_timing=False)
            # Warnings name the files of the machine that ran it.
            for cell in filter(lambda cell: "outputs" in cell, notebook.cells):
                cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
            nbformat.write(notebook, page)
            return
        Path("examples").symlink_to(ROOT / "examples")
        page.write_text(run(page)[0], encoding="utf-8")
        for shown, drawn in figures(page).items():
            save_small(drawn, shown)


if __name__ == "__main__":
    for given in sys.argv[1:]:
        renew(Path(given).resolve())
