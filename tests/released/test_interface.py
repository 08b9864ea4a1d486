"""A program that was written against a release keeps working."""

import json
from pathlib import Path

import pytest

from keras_rs.models.registry import MODELS
from tests.released.interface import interface

RELEASES = sorted(Path(__file__).parent.glob("format_*/interface*.json"))
# Defaults that were wrong: SE-Inception-V3 did not freeze what its paper freezes.
CORRECTED = {("keras_rs:se_inception_v3", "freeze")}


@pytest.fixture(params=RELEASES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def released(request):
    return json.loads(request.param.read_text())


@pytest.fixture(scope="module")
def present():
    return interface()


def test_every_name_takes_its_arguments_in_their_places(released, present):
    for name, members in released["names"].items():
        for member, before in members.items():
            now = present["names"][name][member]
            positional = [argument[0] for argument in before if argument[1] == "POSITIONAL_OR_KEYWORD"]
            assert [argument[0] for argument in now[: len(positional)]] == positional, (name, member)
            kept = {argument: (kind, default) for argument, kind, default in now}
            for argument, kind, default in before:
                new_kind, new_default = kept.pop(argument)
                assert new_kind in (kind, "POSITIONAL_OR_KEYWORD"), (name, member, argument)
                assert default in (None, new_default) or (name, argument) in CORRECTED, (
                    name,
                    member,
                    argument,
                )
            required = [key for key, (kind, default) in kept.items() if default is None and "VAR" not in kind]
            assert not required, (name, member)


def test_every_command_takes_its_flags_and_needs_no_new_one(released, present):
    for command, before in released["commands"].items():
        now = present["commands"][command]
        assert {flag: now[flag][1] for flag in before} == {flag: facts[1] for flag, facts in before.items()}
        assert {flag for flag in now if now[flag][0]} <= {flag for flag in before if before[flag][0]}


def test_every_recipe_takes_its_fields(released):
    for model, recipes in released["recipes"].items():
        for name, values in recipes.items():
            recipe = MODELS[model].recipe(name, values)
            assert json.loads(json.dumps({key: getattr(recipe, key) for key in values})) == values
