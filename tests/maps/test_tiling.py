import dataclasses

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_rs.maps.tiling import Axis
from keras_rs.maps.windows import WindowProbabilities, finished_rows

quick = settings(derandomize=True, deadline=None, max_examples=200)
AXES = st.builds(
    lambda size, stride, more: Axis(size, stride + more, stride),
    st.integers(1, 90),
    st.integers(1, 12),
    st.integers(0, 20),
)


def coverage_by_definition(axis):
    cells = [
        set(range(start, min(start + axis.stride, axis.size))) for start in range(0, axis.size, axis.stride)
    ]
    return np.array(
        [[cell <= set(range(origin, origin + axis.tile)) for origin in axis.origins] for cell in cells]
    )


@quick
@given(AXES)
def test_tiles_stay_inside_and_cover_every_cell(axis):
    expected = coverage_by_definition(axis)
    assert expected.any(axis=1).all() and expected.any(axis=0).all()
    assert axis.origins.max() == max(axis.size - axis.tile, 0)
    assert axis.cell_sizes().sum() == axis.size
    np.testing.assert_array_equal(axis.coverage(range(len(axis.origins))), expected)


@quick
@given(AXES, AXES, st.integers(1, 60))
def test_windows_add_up_to_the_whole(down, across, pixels):
    tiles = np.random.default_rng(0).random((len(down.origins), len(across.origins)))
    row_runs, column_runs = down.runs(pixels, 9), across.runs(pixels, 9)
    votes = (
        WindowProbabilities(
            down.covered(rows).start,
            across.covered(columns).start,
            (down.coverage(rows) @ tiles[np.ix_(rows, columns)] @ across.coverage(columns).T)[..., None],
            None,
            False,
        )
        for rows in row_runs
        for columns in column_runs
    )
    parts = list(finished_rows(votes, down, across, row_runs, len(column_runs)))
    assert [top for top, _ in parts] == np.cumsum([0, *(len(part) for _, part in parts)])[:-1].tolist()
    expected = coverage_by_definition(down) @ tiles @ coverage_by_definition(across).T
    np.testing.assert_allclose(np.concatenate([part for _, part in parts])[..., 0], expected, rtol=1e-5)


@quick
@given(AXES, st.integers(1, 9))
def test_spaced_tiles_give_each_cell_the_parts_that_lie_on_it(axis, parts):
    axis = dataclasses.replace(axis, spacing=axis.tile // axis.stride)
    weights = axis.weights(range(len(axis.origins)), parts)
    centres = (axis.origins[:, None] + (np.arange(parts) + 0.5) * axis.tile / parts).ravel()
    distances = np.abs((np.arange(axis.cells)[:, None] + 0.5) * axis.stride - centres)
    assert weights.any(axis=1).all()
    assert (distances[weights > 1e-6] < (axis.stride + axis.tile / parts) / 2).all()
