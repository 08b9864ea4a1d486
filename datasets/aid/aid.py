"""The TFDS builder for AID. Running this file builds the data set."""

import tensorflow_datasets as tfds

from keras_rs.scenes.tfds_builder import CatalogueBuilder, without_cloud


class Aid(CatalogueBuilder):
    """AID, in one split."""

    VERSION = tfds.core.Version("1.0.0")
    MANUAL_DOWNLOAD_INSTRUCTIONS = "Unpack the data set into the folder aid of the manual folder."


if __name__ == "__main__":
    with without_cloud():
        Aid().download_and_prepare()
