"""What a notebook shows."""

from jupyter_client.manager import KernelManager

from tests.support import CLASSES, write_folder

CELL = """
import keras_rs
from keras_rs.pages.figures import confusion_matrix
import numpy as np
scenes = keras_rs.load_scenes("scenes")
display(scenes.plot(1), confusion_matrix(np.eye(3, dtype=int), scenes.class_names))
"""


def test_a_kernel_shows_progress_and_plots_and_no_warning(tmp_path, monkeypatch):
    write_folder(tmp_path / "scenes", 2)
    monkeypatch.delenv("KERAS_RS_PROGRESS")
    manager, messages = KernelManager(), []
    manager.start_kernel(cwd=tmp_path)
    try:
        client = manager.blocking_client()
        client.start_channels()
        client.wait_for_ready(120)
        reply = client.execute_interactive(CELL, output_hook=messages.append, timeout=240)
        client.stop_channels()
    finally:
        manager.shutdown_kernel(now=True)
    assert reply["content"]["status"] == "ok", reply["content"]
    assert not [message["content"] for message in messages if message["msg_type"] == "stream"]
    shown = [message["content"]["data"] for message in messages if "display_data" in message["msg_type"]]
    assert any("6 of 6" in data["text/plain"] for data in shown)
    assert sum("image/png" in data for data in shown) == 2


def test_a_trained_model_says_what_it_is_and_plots_its_history(model):
    for part in (*CLASSES, *model.band_names, f"epochs={model.recipe['epochs']}"):
        assert part in repr(model) and part in str(model)
    figure = model.plot_history()
    assert list(figure.axes[0].lines[0].get_ydata()) == model.history["loss"].tolist()
    assert figure._repr_png_().startswith(b"\x89PNG")
