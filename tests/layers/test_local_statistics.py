import numpy as np
from scipy import ndimage

from keras_rs.layers.statistics import LocalStatistics


def test_local_statistics_are_scipys_gaussian_means_and_deviations(rng):
    image = rng.normal(size=(45, 45, 2)).astype(np.float32)
    found = LocalStatistics(15, [2.0])(image[None]).numpy()[0]
    mean, square = (ndimage.gaussian_filter(x, (2, 2, 0), truncate=6)[1::3, 1::3] for x in (image, image**2))
    expected = np.dstack([mean, np.log(np.sqrt(square - mean**2 + 1e-3))])
    np.testing.assert_allclose(found[4:-4, 4:-4], expected[4:-4, 4:-4], atol=1e-4)


def test_a_flat_image_stays_flat_up_to_its_edges():
    found = LocalStatistics(4, [1.0, 8.0])(np.full((1, 16, 16, 1), 2, np.float32)).numpy()
    np.testing.assert_allclose(found[..., ::2], 2, atol=1e-5)


def test_bright_images_keep_their_deviations(rng):
    image, layer = rng.normal(0, 0.1, (1, 16, 16, 1)).astype(np.float32), LocalStatistics(4, [2.0])
    # In float32 this offset costs about the digits that one of 3 costs in TF32.
    np.testing.assert_allclose(layer(image + 300), layer(image) + np.float32([300, 0]), atol=1e-3)
