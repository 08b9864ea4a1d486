"""Runs the demo, and then the manual's commands on its files.

A test's process lends a command its imports and its registered layers, so each command runs once in its own.
"""

import json
import re
import shutil
from pathlib import Path

import pytest

from keras_rs.cli import main
from tests.docs.following import DOCS, blocks, commands, run
from tests.support import start

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("manual")]
# The tutorials have tests of their own in test_pages.py, and scaling.md in tests/inference/test_dask.py.
PAGES = [page for page in (*sorted(DOCS.glob("*.md")), DOCS.parent / "README.md") if page.stem != "scaling"]
# Other tests run these networks at their full size.
SHORTER = {
    r"epochs=\d+": "epochs=1",
    r"((?:train|embed) dinov2 \S+|suggest \S+)": r"\1 --set blocks=1",
    r"(train hf://\S+ \S+)": r"\1 --set size=32 --set views=1",
    r"--teacher dinov2": "--teacher dinov2 --set teacher.blocks=1",
    r"(train-map \S+ \S+)": r"\1 --set weights=none",
}


def scripts():
    """Each page's commands, without the blocks that an earlier page has too, and those to start cold."""
    seen, started = set(), set()
    for page in PAGES:
        found = [code for language, _, code in blocks(page.read_text(encoding="utf-8")) if language == "sh"]
        new = [code for code in found if code not in seen and "keras-rs" in code]
        seen.update(new)
        if new:
            names = set(re.findall(r"keras-rs ([\w-]+)", "".join(new)))
            yield pytest.param("".join(new), names - started, id=page.stem)
            started |= names


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    process = start("demo", cwd=folder)
    output, messages = process.communicate()
    assert process.returncode == 0, messages
    return folder / "demo", output, messages


def test_the_demo_does_the_whole_job_quietly(demo):
    folder, output, messages = demo
    assert not re.search(r"(?i)warning|tensorflow|^[EIW]\d{4} ", messages, re.MULTILINE)
    assert "synthetic" in output
    assert "Training on the CPU" in messages and "local statistics" in messages
    for name in ("run/report.html", "predictions.csv", "serving/saved_model.pb", "map.tif", "map.png"):
        assert (folder / name).exists()
    for name in ("evaluation", "landuse"):
        assert json.loads((folder / name / "metrics.json").read_text())["overall_accuracy"] >= 0.9


@pytest.mark.parametrize(("script", "cold"), list(scripts()))
def test_a_pages_commands_run(script, cold, demo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(demo[0], "demo")
    for folder in Path("demo/scenes").iterdir():
        for scene in sorted(folder.iterdir())[13:]:
            scene.unlink()
    for long, short in SHORTER.items():
        script = re.sub(long, short, script)
    for command in commands(script):
        names = set(re.findall(r"keras-rs ([\w-]+)", command))
        run(command, cold=bool(names & cold))
        cold = cold - names
    for written in re.findall(r"(?:--out |\s)(runs/\S+)", script):
        assert Path(written).exists()


def test_every_command_stands_in_a_block_that_runs():
    pages = [*DOCS.rglob("*.md"), DOCS.parent / "README.md"]
    texts = [page.read_text(encoding="utf-8") for page in pages]
    script = "".join(code for text in texts for language, _, code in blocks(text) if language == "sh")
    # `reproduce` takes hours, so test_reproduce.py starts it with two small tables.
    assert {"demo", "reproduce", *re.findall(r"keras-rs ([\w-]+)", script)} == set(main.commands)
