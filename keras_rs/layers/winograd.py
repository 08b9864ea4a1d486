"""The matrices of Winograd's F(4 x 4, 3 x 3), as in Lavin and Gray 2016.

A tile of 6 x 6 pixels gives 4 x 4 outputs of a 3 x 3 convolution by 36 products, where 144 are usual:
`OUTPUT @ ((KERNEL @ kernel) * (INPUT @ tile))`, with the kernel, the tile and the outputs flattened.
"""

import numpy as np

_INPUT = np.array(
    [
        [4, 0, -5, 0, 1, 0],
        [0, -4, -4, 1, 1, 0],
        [0, 4, -4, -1, 1, 0],
        [0, -2, -1, 2, 1, 0],
        [0, 2, -1, -2, 1, 0],
        [0, 4, 0, -5, 0, 1],
    ]
)
_KERNEL = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_OUTPUT = np.array([[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]])
INPUT, KERNEL, OUTPUT = (np.kron(matrix, matrix).astype(np.float32) for matrix in (_INPUT, _KERNEL, _OUTPUT))
