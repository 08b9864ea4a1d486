"""Splits a Keras graph into a trunk, which computes feature maps, and a head, which sums them up."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import keras
from keras import layers

# A pool to a grid of this side or less says little about where things are, so it belongs to the head.
_COARSE_GRID = 4
_SLIDING = (
    layers.Conv2D,
    layers.DepthwiseConv2D,
    layers.SeparableConv2D,
    layers.MaxPooling2D,
    layers.AveragePooling2D,
)
_PER_PIXEL = (
    layers.Activation,
    layers.Add,
    layers.BatchNormalization,
    layers.Concatenate,
    layers.Dense,
    layers.Dropout,
    layers.ELU,
    layers.Identity,
    layers.LayerNormalization,
    layers.LeakyReLU,
    layers.Multiply,
    layers.Normalization,
    layers.ReLU,
    layers.Rescaling,
)


class Grid(NamedTuple):
    """How a tensor lies over the image.

    Attributes:
        rows, columns: Its cells.
        class_tokens: For a sequence of tokens, how many come before the cells. None for a plain map.
        step: The input's pixels from one cell to the next, if the layers so far slide without padding.
    """

    rows: int
    columns: int
    class_tokens: int | None = None
    step: int | None = None


@dataclass(frozen=True, eq=False)
class Call:
    """One use of a layer or an operation, on symbolic tensors."""

    operation: Callable[..., Any]
    arguments: tuple[Sequence[Any], Mapping[str, Any]]
    outputs: list[keras.KerasTensor]

    @property
    def inputs(self) -> list[keras.KerasTensor]:
        """The tensors among the arguments."""
        return [x for x in keras.tree.flatten(self.arguments) if isinstance(x, keras.KerasTensor)]


@dataclass(frozen=True)
class Subgraph:
    """The calls that lead from some tensors to others. It runs on any size that its layers take."""

    inputs: list[keras.KerasTensor]
    calls: list[Call]
    outputs: list[keras.KerasTensor]

    def __call__(self, inputs: Sequence[Any]) -> list[Any]:
        """The outputs for these inputs."""
        values = {id(symbol): value for symbol, value in zip(self.inputs, inputs, strict=True)}
        for call in self.calls:
            args, kwargs = keras.tree.map_structure(lambda x: values.get(id(x), x), call.arguments)
            results = keras.tree.flatten(call.operation(*args, **kwargs))
            values.update(zip(map(id, call.outputs), results, strict=True))
        return [values[id(symbol)] for symbol in self.outputs]

    @property
    def kernels(self) -> int:
        """How many of its calls have a matrix of weights. Those do most of a network's work."""
        weights = (getattr(call.operation, "weights", ()) for call in self.calls)
        return sum(any(len(weight.shape) > 1 for weight in own) for own in weights)

    @property
    def largest(self) -> int:
        """The values in its largest tensor, for one image."""
        tensors = [*self.inputs, *(x for call in self.calls for x in call.outputs)]
        return max(math.prod(side or 1 for side in x.shape[1:]) for x in tensors)


class Split(NamedTuple):
    """A network in two halves. `grids` describes the feature maps that pass from one to the other."""

    trunk: Subgraph
    grids: list[Grid]
    head: Subgraph


class Graph:
    """A network for images of one shape, as a flat list of calls. A subclassed model stays one call.

    Its outputs are the network's, and then the input of each call of the layers that are `tapped`.
    """

    def __init__(
        self, network: keras.Model, shape: Sequence[int], tapped: Sequence[keras.Layer] = ()
    ) -> None:
        self.image, self.calls = keras.Input(tuple(shape)), list[Call]()
        self.outputs = keras.tree.flatten(self._record(network, self.image))
        self.outputs += [call.inputs[0] for call in self.calls if call.operation in tapped]

    def split(self, sliding: bool) -> Split:
        """Cuts after the last feature maps, or with `sliding` after the last that have a `step`."""
        grids = {id(self.image): Grid(self.image.shape[1], self.image.shape[2], step=1)}
        for call in self.calls:
            for output in call.outputs:
                grid = _grid_of(output, call, [grids.get(id(x)) for x in call.inputs])
                if grid and (grid.step or not sliding):
                    grids[id(output)] = grid
        head = self._leading_to(self.outputs, known=grids)
        used = [*(x for call in head for x in call.inputs), *self.outputs]
        maps = list({id(x): x for x in used if id(x) in grids}.values())
        return Split(
            Subgraph([self.image], self._leading_to(maps), maps),
            [grids[id(x)] for x in maps],
            Subgraph(maps, head, self.outputs),
        )

    def _leading_to(self, outputs: list[keras.KerasTensor], known: Iterable[int] = ()) -> list[Call]:
        given, needed, calls = set(known), set(map(id, outputs)), []
        for call in reversed(self.calls):
            if any(id(x) in needed and id(x) not in given for x in call.outputs):
                calls.append(call)
                needed.update(map(id, call.inputs))
        return calls[::-1]

    def _record(self, operation: Any, /, *args: Any, **kwargs: Any) -> Any:
        if "training" in kwargs:
            kwargs["training"] = False
        has_own_call = not type(operation).call.__module__.startswith("keras.")
        if has_own_call or not (args and isinstance(operation, keras.Sequential | keras.Function)):
            outputs = operation(*args, **kwargs)
            self.calls.append(Call(operation, (args, kwargs), keras.tree.flatten(outputs)))
            return outputs
        if isinstance(operation, keras.Sequential):
            return functools.reduce(lambda x, layer: self._record(layer, x), operation.layers, args[0])
        return self._record_functional(operation, keras.tree.flatten(args[0]))

    def _record_functional(self, model: keras.Model, inputs: list[keras.KerasTensor]) -> Any:
        # Cloning is Keras's public way to visit each call. It starts from inputs of its own.
        own = [keras.Input(batch_shape=x.shape, dtype=x.dtype) for x in inputs]
        self.calls.extend(Call(_same, ((x,), {}), [y]) for x, y in zip(inputs, own, strict=True))
        clone = keras.models.clone_model(
            keras.Model(model.inputs, model.output),  # Uncompiled, since a user's loss may not be cloned.
            input_tensors=own,
            clone_function=lambda layer: layer,
            call_function=self._record,
        )
        # The enclosing graph, which is cloned too, has to see one connected call.
        outputs = clone(inputs)
        pairs = zip(clone.outputs, keras.tree.flatten(outputs), strict=True)
        self.calls.extend(Call(_same, ((x,), {}), [y]) for x, y in pairs)
        return outputs


def _same(x: Any) -> Any:
    return x


def _grid_of(output: keras.KerasTensor, call: Call, inputs: list[Grid | None]) -> Grid | None:
    """The grid of a call's output, or None if that no longer tells one place from another."""
    source, shape = next(filter(None, inputs), None), output.shape[1:]
    if source is None or None in shape:
        return None
    if len(shape) == 2:
        cells = source.rows * source.columns
        is_tokens = 0 <= shape[0] - cells < cells
        return Grid(source.rows, source.columns, class_tokens=shape[0] - cells) if is_tokens else None
    if len(shape) != 3:
        return None
    rows, columns, _ = shape
    least = _COARSE_GRID + 1 if hasattr(call.operation, "output_size") else 2
    keeps_proportions = 0.5 < (rows / columns) / (source.rows / source.columns) < 2
    if min(rows, columns) < least or not keeps_proportions:
        return None
    steps, stride = {grid and grid.step for grid in inputs}, _stride(call.operation)
    return Grid(
        rows, columns, step=source.step * stride if source.step and stride and len(steps) == 1 else None
    )


def _stride(operation: Any) -> int | None:
    """The stride of an operation that treats all places alike, the edges too. None for any other."""
    if isinstance(operation, _SLIDING):
        down, across = operation.strides
        is_unpadded = operation.padding == "valid" or tuple(getattr(operation, "kernel_size", ())) == (1, 1)
        return down if is_unpadded and down == across and operation.data_format == "channels_last" else None
    axes = keras.tree.flatten(getattr(operation, "axis", None))
    is_per_pixel = isinstance(operation, _PER_PIXEL) and all(axis in (None, -1, 3) for axis in axes)
    return 1 if is_per_pixel or operation is _same else None
