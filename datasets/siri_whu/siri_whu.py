"""The TFDS builder for SIRI-WHU. Running this file builds the data set."""

import tensorflow_datasets as tfds

from keras_rs.scenes.tfds_builder import CatalogueBuilder, without_cloud


class SiriWhu(CatalogueBuilder):
    """SIRI-WHU, in one split."""

    VERSION = tfds.core.Version("1.0.0")
    MANUAL_DOWNLOAD_INSTRUCTIONS = "Unpack the data set into the folder siri_whu of the manual folder."


if __name__ == "__main__":
    with without_cloud():
        SiriWhu().download_and_prepare()
