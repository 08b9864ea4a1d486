"""Follows a page of the manual as a reader would."""

import re
import shlex
import subprocess
from pathlib import Path

from tests.support import cli, python

DOCS = Path(__file__).parents[2] / "docs"


def follow(page, shorter=(), languages=("sh", "python")):
    """Runs the page's blocks in the present folder, and returns what each command printed.

    A block with a title is saved under that name. `shorter` maps text of the page to a cheaper stand-in.
    """
    text, printed, names = (DOCS / page).read_text(encoding="utf-8"), [], {}
    for long, short in dict(shorter).items():
        assert long in text, f"{page} no longer has {long!r}."
        text = text.replace(long, short)
    for language, name, code in re.findall(r'```(\w+)(?: title="(.*?)")?\n(.*?)```', text, re.DOTALL):
        if name:
            Path(name).write_text(code, encoding="utf-8")
        elif language == "python" and language in languages:
            exec(code, names)
        elif language == "sh" and language in languages:
            printed += [_run(line) for line in code.replace("\\\n", "").splitlines() if line.strip()]
    return printed


def _run(line):
    program, *arguments = shlex.split(line, comments=True)
    if program == "keras-rs":
        result = cli(*arguments)
        assert result.exit_code == 0, result.output
        return result.stdout
    if program == "python":
        return python(Path(arguments[0]).read_text(encoding="utf-8"), *arguments[1:])
    return subprocess.run([program, *arguments], check=True, capture_output=True, text=True).stdout
