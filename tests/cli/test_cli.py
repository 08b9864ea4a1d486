import ast
import os
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import click
import pytest

import keras_rs
from keras_rs import KerasRSWarning
from keras_rs.cli import main
from keras_rs.cli.console import Commands, with_flags
from keras_rs.errors import warn_of_name_clash
from keras_rs.models.registry import MODELS
from tests.support import cli, python, snapshot, write_folder

WITHOUT_TENSORFLOW = """
import sys
from keras_rs.cli import main
for arguments in ("--help", "--version", "train --help", "list", "list hcsae", f"inspect {sys.argv[1]}"):
    main(arguments.split(), standalone_mode=False)
assert not {"tensorflow", "keras"} & set(sys.modules)
"""


def test_help_list_and_inspect_need_no_tensorflow(tmp_path):
    data = write_folder(tmp_path, 2)
    shutil.copy(data / "checks" / "scene00.tif", data / "checks" / "twin.tif")
    (data / "checks" / "bad.png").write_text("broken")
    (data / "Thumbs.db").touch()
    text = " ".join(python(WITHOUT_TENSORFLOW, data).replace(f"{data}/", "").split())
    assert all(name in text for name in MODELS)
    for part in (
        "7 scenes in 3 classes",
        "32 x 32 (7)",
        "uint8 (7)",
        "checks 3",
        "red 40 224",
        "Thumbs.db not an image",
    ):
        assert part in text
    assert "checks/scene00.tif = checks/twin.tif" in text
    assert "checks/bad.png it is not a TIFF" in text


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("train lpcnn missing --out run", "missing does not exist"),
        ("train vgg scenes --out run", "Choose one of: lpcnn"),
        ("train lpcnn scenes --out run --set epoch=1", "The known ones are: batch_norm"),
        ("train lpcnn scenes --out run --set epochs", "KEY=VALUE"),
        ("train lpcnn scenes --out run --recipe slow", "fast, best, paper"),
        ("train lpcnn scenes --out run --train-ratio 80", "at most 1"),
        ("train lpcnn scenes --out run --bands 1,9", "asks for band 9"),
        ("train lpcnn scenes --out old", "--overwrite"),
        ("train lpcnn scenes --out notes.txt", "is a file"),
        ("evaluate notes.txt scenes --out run", "is not a model"),
        ("evaluate old scenes --out old", "--overwrite"),
        ("predict missing.keras scenes", "does not exist"),
        ("predict old missing.tif --out new.csv", "does not exist"),
        ("predict old scenes --out notes.txt", "--overwrite"),
        ("export scenes serving", "holds no model.keras"),
        ("export old notes.txt --format onnx", "--overwrite"),
        ("cut old new.keras --learners 1", "has no learners"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(command, cause, model_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_folder(Path("scenes"), 2)
    Path("notes.txt").write_text("mine")
    shutil.copytree(model_file.parent, "old")
    Path("old/metrics.json").write_text("{}")
    before, result = snapshot(tmp_path), cli(*command.split())
    assert result.exit_code == 1
    assert len(result.stderr.splitlines()) == 1 and cause in result.stderr
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("message", "spelt"),
    [
        ("Pass `skip_unreadable=True`, or `bands`.", "Pass --skip-unreadable, or --bands."),
        ('Pass `nodata="none"` or `weights=none`.', "Pass --nodata none or --set weights=none."),
        ("The class `forest` stays.", "The class `forest` stays."),
    ],
)
def test_a_command_spells_arguments_as_its_flags(message, spelt):
    assert with_flags(message, main.commands["train"]) == spelt


def test_no_message_of_the_library_names_a_flag():
    flags = {flag for command in main.commands.values() for option in command.params for flag in option.opts}
    named = []
    for path in Path(keras_rs.__file__).parent.rglob("*.py"):
        texts = [
            node.value
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.Constant)
        ]
        # A whole command to type, and a docstring, may have flags.
        messages = [text for text in texts if isinstance(text, str) and not re.search(r"keras-rs |\n", text)]
        if path.parent.name != "cli":
            named += [(path.name, text) for text in messages if flags & set(re.findall(r"--[\w-]+", text))]
    assert not named


def test_keras_recommenders_beside_us_is_named(tmp_path, monkeypatch):
    (tmp_path / "keras_rs-0.2.0.dist-info").mkdir()
    (tmp_path / "keras_rs-0.2.0.dist-info" / "METADATA").write_text("Name: keras-rs\nVersion: 0.2.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.warns(KerasRSWarning, match="cannot share an environment"):
        warn_of_name_clash()


def test_every_public_name_resolves():
    assert all(getattr(keras_rs, name) is not None for name in keras_rs.__all__)
    assert {"lpcnn", "predict", "layers"} <= set(keras_rs.__all__) <= set(dir(keras_rs))


def test_on_windows_a_pattern_is_one_raster_but_many_inputs(tmp_path, monkeypatch):
    given = []

    @click.command()
    @click.argument("raster")
    @click.argument("inputs", nargs=-1, type=click.Path(exists=True))
    def show(raster, inputs):
        given.extend([raster, *inputs])

    commands = Commands()
    commands.add_command(show)
    monkeypatch.chdir(tmp_path)
    for name in ("b.tif", "a.tif", "c[1].png", "c1.png"):
        Path(name).touch()
    monkeypatch.setenv("SUFFIX", "tif")
    monkeypatch.setattr("sys.argv", ["keras-rs", "show", "*.tif", "*.$SUFFIX", "c[1].png"])
    monkeypatch.setattr("platform.system", lambda: "Windows")
    monkeypatch.setattr("click.core.os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    commands.main(prog_name="keras-rs", standalone_mode=False)
    assert given == ["*.tif", "a.tif", "b.tif", "c[1].png"]
