"""Copies, overlapping chips and groups are the same ground. Scenes that only look alike are not."""

import cv2
import numpy as np
import pytest
from affine import Affine
from rasterio import warp

from keras_rs import KerasRSError, load_scenes
from keras_rs.scenes import looks
from keras_rs.scenes.ground import Ground
from tests.support import arrays, noted, write_raster


def landscapes(count, rng, side=64):
    coarse = rng.integers(255, size=(count, 20, 20, 3), dtype=np.uint8)
    return np.stack([cv2.resize(image, (side, side)) for image in coarse])


def unlabelled(images):
    return load_scenes(list(images), ["any"] * len(images))


def are_copies(images, originals):
    return Ground.of(unlabelled(originals).records).holds(unlabelled(images).records)


def compressed(image, quality=75):
    return cv2.imdecode(cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, quality])[1], cv2.IMREAD_COLOR)


def write_chips(folder, corners, rng, crs="EPSG:32633", pixel=1):
    """Chips of noise, 16 px wide, in two classes. Only their coordinates relate them."""
    for index, (x, y) in enumerate(corners):
        transform = Affine(pixel, 0, x, 0, -pixel, y)
        pixels = rng.integers(1, 255, (16, 16, 3), np.uint8)
        write_raster(folder / "ab"[index % 2] / f"{index}.tif", pixels, crs=crs, transform=transform)
    return load_scenes(folder)


def utm(offsets):
    return [(500_000 + x, 5_000_000 + y) for x, y in offsets]


CHANGES = {
    "compressed": compressed,
    "resized": lambda image: cv2.resize(image, (100, 100)),
    "in 16 bits": lambda image: image.astype(np.uint16) * 40 + 1000,
    "with a fourth band": lambda image: np.dstack([image, image[::-1, :, 0]]),
    **{f"turned {n}": lambda image, n=n: compressed(np.rot90(image, n).copy()) for n in (1, 2, 3)},
    **{f"mirrored {n}": lambda image, n=n: np.rot90(image[::-1], n) for n in range(4)},
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_changed_copy_is_the_same_ground_and_no_other_scene_is(change, rng):
    images = landscapes(40, rng)
    assert are_copies(list(map(change, images)), images[:20]).tolist() == [True] * 20 + [False] * 20


def test_a_tiny_or_plain_scene_is_known_by_its_exact_copies(rng):
    plain = np.zeros((3, 32, 32, 1)) + np.arange(32)[:, None] // [[[[4]]], [[[8]]], [[[16]]]] + 1
    for images in (rng.integers(1, 99, (3, 4, 4, 5)), plain):
        assert are_copies(np.rot90(images, axes=(1, 2)), images[:2]).tolist() == [True, True, False]


def test_scenes_that_only_look_alike_stay_apart(rng):
    water = rng.normal(60, 2, (3, 200, 32, 32, 3))
    water[1, :, 9, 20] = 255  # A boat.
    water[2, :, :12, :9] = np.nan
    for images in (*water, arrays(70)[0]):
        assert len(set(unlabelled(images).ground_numbers())) == len(images)


def test_real_scenes_are_recognised_as_copies_and_not_as_each_other(real_data):
    images = [cv2.imread(str(path)) for path in sorted(real_data.glob("uc_merced_jpeg/*/*.jpg"))[::6]]
    small = [compressed(cv2.resize(image, (96, 96), interpolation=cv2.INTER_AREA)) for image in images]
    is_copy = are_copies(small, images[::2])
    assert is_copy[::2].mean() > 0.98 and is_copy[1::2].mean() < 0.02


def test_the_comparisons_grow_with_the_scenes_and_not_with_their_square(rng):
    alike = np.tile(rng.integers(256, size=32, dtype=np.uint8), (2000, 1))
    alike[:, 0] = rng.integers(256, size=2000)
    alike[:, 16] = rng.integers(256, size=2000)
    pairs = list(looks.copies(alike, alike))
    assert len(np.unique(np.concatenate([rows for rows, _ in pairs]))) == 2000
    assert max(len(rows) for rows, _ in pairs) <= 8 * 2000


def test_a_look_is_the_same_in_every_release():
    image = (np.arange(32 * 32 * 3).reshape(32, 32, 3) ** 3 % 10007 % 256).astype(np.uint8)
    assert looks.look_of(image).hex() == "b6e84a9c836394f2728f08041a0dc5743517fbe8e9f1b723ffffffffffffffff"


def test_chips_that_overlap_stay_on_one_side_and_neighbours_are_free(tmp_path, rng):
    sites = [(100 * site + shift, 0) for site in range(10) for shift in (0, 4, 12, 24)]
    scenes = write_chips(tmp_path / "overlapping", utm(sites), rng)
    for seed in range(3):
        sides = [{int(scene.key) // 4 for scene in part.records} for part in scenes.split(0.8, seed)]
        assert [len(side) for side in sides] == [8, 2] and sides[0].isdisjoint(sides[1])
    for step in (16, 15):  # They touch, or share a row of pixels.
        grid = [(step * column, step * row) for column in range(3) for row in range(3)]
        assert len(set(write_chips(tmp_path / str(step), utm(grid), rng).ground_numbers())) == 9


def test_footprints_meet_across_coordinate_systems_and_survive_storing(tmp_path, rng):
    known = write_chips(tmp_path / "utm", utm([(0, 0), (100, 0)]), rng)
    corners = zip(*warp.transform(32633, 4326, *zip(*utm([(5, 5), (50, 0)]), strict=True)), strict=True)
    others = write_chips(tmp_path / "degrees", corners, rng, "EPSG:4326", 1e-5)
    stored = Ground.of(known.records, to_keep=True).to_config()
    assert Ground.from_config(stored).holds(others.records).tolist() == [True, False]


def test_coordinates_that_all_chips_share_are_no_footprint(tmp_path, rng):
    with noted("10 scenes of several classes have the same coordinates"):
        scenes = write_chips(tmp_path, utm([(0, 0)] * 10), rng)
    assert [len(part) for part in scenes.split(0.8)] == [8, 2]


def test_a_groups_name_is_kept_unless_it_only_counts_georeferenced_chips(tmp_path, rng):
    for name, y in (("first", 0), ("second", 500)):
        write_chips(tmp_path / name, utm([(0, y), (100, y)]), rng)
    first, second = (
        load_scenes(tmp_path / name, groups=lambda path: "g1" if path.endswith("0.tif") else "Lyon")
        for name in ("first", "second")
    )
    assert Ground.of(first.records, to_keep=True).holds(second.records).tolist() == [False, True]


def test_blocks_split_chips_that_all_overlap(tmp_path, rng):
    scenes = write_chips(tmp_path, utm([(10 * index + 1, 50) for index in range(50)]), rng)
    assert not len(scenes.split()[1])
    for training, test in (scenes.split(0.6, block=100), *scenes.folds(5, block=100)):
        kept, held = (np.array([int(scene.key) for scene in part.records]) for part in (training, test))
        assert set(kept // 10).isdisjoint(held // 10) and np.abs(kept[:, None] - held).min() == 2
        assert len(training) + len(test) + test.left_out == 50
    with pytest.raises(KerasRSError, match="`block` needs each scene's own georeferencing"):
        load_scenes(*arrays(2)).split(block=100)


def test_blocks_are_metres_also_for_chips_in_degrees(tmp_path, rng):
    corners = [(10 + east, 60 + north) for east in (0, 0.001, 0.2) for north in (0, 0.001)]
    scenes = write_chips(tmp_path, corners, rng, "EPSG:4326", 1e-5)
    assert [len(set(scenes.ground_numbers(block))) for block in (20, 5000)] == [6, 2]
