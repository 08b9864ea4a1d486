import pytest

from keras_rs.scenes.discovery.catalogue import CATALOGUE
from tests.support import start, tiny_flags, write_folder
from tests.training.test_distributed import cluster, finish

# Registers our builder of AID, which is not prepared yet, and runs the command.
COMMAND = """
import runpy, sys
runpy.run_path(sys.argv.pop(1))
from keras_rs.cli import main
main()
"""


@pytest.mark.slow
def test_two_workers_prepare_one_set_and_train_on_it(tmp_path, pytestconfig):
    write_folder(tmp_path / "downloads" / "manual" / "aid", 5, CATALOGUE["aid"].classes[:3])
    builder, flags = (
        pytestconfig.rootpath / "datasets" / "aid" / "aid.py",
        tiny_flags("lpcnn", epochs=1, batch_size=4),
    )
    arguments = (builder, "train", "lpcnn", "tfds:aid", "--out", tmp_path / "run", *flags)
    finish([start(*arguments, code=COMMAND, env=env | {"TFDS_DATA_DIR": str(tmp_path)}) for env in cluster()])
    assert len((tmp_path / "run" / "split.csv").read_text().splitlines()) == 1 + 15
