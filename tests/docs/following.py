"""Follows a page of the manual as a reader would."""

import re
import shlex
import subprocess
from pathlib import Path

from tests.support import cli, users_environment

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
            printed.append("".join(map(run, commands(code))))
    return printed


def commands(code):
    """A block's commands, one by one. A block with a loop or a here-document is one."""
    if re.search(r"<<|^(for|if|while|cd|export) ", code, re.MULTILINE):
        return [code]
    return [line for line in code.replace("\\\n", " ").splitlines() if shlex.split(line, comments=True)]


def run(command, cold=False):
    """Runs a command, and returns what it prints. Only a `cold` one of ours pays for starting TensorFlow."""
    if cold or not command.startswith("keras-rs ") or re.search(r"[|<>$*&]", command):
        process = subprocess.run(
            ["bash", "-ec", command], env=users_environment(), capture_output=True, text=True
        )
        status, output, messages = process.returncode, process.stdout, process.stderr
    else:
        result = cli(*shlex.split(command, comments=True)[1:])
        status, output, messages = result.exit_code, result.stdout, result.stderr
    assert status == 0 and not re.search("Traceback|^Warning:", messages, re.MULTILINE), (
        command + messages[-3000:]
    )
    return output
