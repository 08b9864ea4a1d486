"""Follows a page of the manual as a reader would."""

import re
import subprocess
from pathlib import Path

from tests.support import users_environment

DOCS = Path(__file__).parents[2] / "docs"


def blocks(text):
    """Each code block's language, title and code."""
    return re.findall(r'```(\w+)(?: title="(.*?)")?\n(.*?)```', text, re.DOTALL)


def follow(page, shorter=(), languages=("sh", "python")):
    """Runs the page's blocks in the present folder, and returns what each block of commands printed.

    A block with a title is saved under that name. `shorter` maps text of the page to a cheaper stand-in.
    """
    text = (DOCS / page).read_text(encoding="utf-8")
    for long, short in dict(shorter).items():
        assert long in text, f"{page} no longer has {long!r}."
        text = text.replace(long, short)
    printed = []
    names = {}
    for language, name, code in blocks(text):
        if name:
            Path(name).write_text(code, encoding="utf-8")
        elif language == "python" and language in languages:
            exec(code, names)
        elif language == "sh" and language in languages:
            printed.append(shell(code))
    return printed


def shell(code):
    """Runs commands, each in a process of its own, and returns what they print."""
    result = subprocess.run(["bash", "-ec", code], env=users_environment(), capture_output=True, text=True)
    assert result.returncode == 0 and "Traceback" not in result.stderr, code + result.stderr[-3000:]
    return result.stdout
