import numpy as np
import pytest

from keras_rs.classifier.batching import never_alone


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_lone_scene_runs_as_two_and_gets_one_answer(count):
    sizes, batch = [], np.arange(count * 2.0).reshape(count, 2)

    def function(x):
        sizes.append(len(x))
        return [x + 1, x * 2]

    np.testing.assert_array_equal(never_alone(function)(batch), [batch + 1, batch * 2])
    assert sizes == [max(count, 2)]
