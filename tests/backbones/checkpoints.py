"""Writes tiny checkpoints as Transformers and timm name their tensors, without PyTorch.

All layouts of one architecture get the same numbers, so they must give the same features.
"""

import json
import zlib

import numpy as np
import safetensors.numpy

WIDTH, PATCH, GRID, DEPTH = 16, 8, 4, 2
TRANSFORMER = {
    "hidden_size": WIDTH,
    "num_hidden_layers": DEPTH,
    "num_attention_heads": 2,
    "patch_size": PATCH,
    "layer_norm_eps": 1e-6,
}
TIMM_TRANSFORMER = {"embed_dim": WIDTH, "depth": DEPTH, "num_heads": 2, "patch_size": PATCH}
RESNET = {"embedding_size": 16, "hidden_sizes": [16, 32], "depths": [1, 1]}
MEAN, STD = [0.3, 0.4, 0.5], [0.2, 0.3, 0.25]
# By type: whether its blocks have scales, and the name of its second leading token.
TRANSFORMERS = {
    "vit": (False, None),
    "vit_mae": (False, None),
    "deit": (False, "distillation_token"),
    "dinov2": (True, None),
    "dinov2_with_registers": (True, "register_tokens"),
    "vit_small_patch16_224": (False, None),
    "deit_tiny_distilled_patch16_224": (False, "dist_token"),
    "deit3_small_patch16_224": (True, None),
    "vit_small_patch14_dinov2": (True, None),
    "vit_small_patch14_reg4_dinov2": (True, "reg_token"),
}
KINDS = ["resnet", "resnet18", *TRANSFORMERS]


def numbers(key, *shape):
    values = np.random.default_rng(zlib.crc32(key.encode())).normal(size=shape)
    return values / np.sqrt(np.prod(shape[1:])) if len(shape) > 1 else 0.1 * values


def affine(name, key, *shape):
    return {
        f"{name}.weight": numbers(key, *shape) + (len(shape) == 1),
        f"{name}.bias": numbers(f"{key} bias", shape[0]),
    }


def resnet_tensors(is_timm, bands=3, widths=(16, 32), depth=1):
    tensors = {"fc.weight" if is_timm else "classifier.1.weight": np.zeros((5, widths[-1]))}

    def add(timm_names, name, *shape):
        conv, norm = timm_names if is_timm else (f"resnet.{name}.convolution", f"resnet.{name}.normalization")
        tensors[f"{conv}.weight"] = numbers(name, *shape)
        tensors.update(affine(norm, name, shape[0]))
        tensors[f"{norm}.running_mean"] = numbers(f"{name} mean", shape[0])
        tensors[f"{norm}.running_var"] = 1 + numbers(f"{name} variance", shape[0])
        tensors[f"{norm}.num_batches_tracked"] = np.array(7)

    before = widths[0]
    add(("conv1", "bn1"), "embedder.embedder", before, bands, 7, 7)
    for stage, width in enumerate(widths):
        for block in range(depth):
            short, long = f"layer{stage + 1}.{block}", f"encoder.stages.{stage}.layers.{block}"
            add((f"{short}.conv1", f"{short}.bn1"), f"{long}.layer.0", width, before, 3, 3)
            add((f"{short}.conv2", f"{short}.bn2"), f"{long}.layer.1", width, width, 3, 3)
            if before != width:
                add(
                    (f"{short}.downsample.0", f"{short}.downsample.1"),
                    f"{long}.shortcut",
                    width,
                    before,
                    1,
                    1,
                )
            before = width
    return tensors


def convnext_tensors(widths=(8, 16)):
    tensors = {"head.norm.weight": np.ones(widths[-1])}
    layers = {"stem.0": (widths[0], 3, 4, 4), "stem.1": widths[:1]}
    layers |= {"stages.1.downsample.0": widths[:1], "stages.1.downsample.1": (*widths[::-1], 2, 2)}
    for stage, width in enumerate(widths):
        block = f"stages.{stage}.blocks.0"
        tensors[f"{block}.gamma"] = 1 + numbers(block, width)
        layers |= {f"{block}.conv_dw": (width, 1, 7, 7), f"{block}.norm": (width,)}
        layers |= {f"{block}.mlp.fc1": (4 * width, width), f"{block}.mlp.fc2": (width, 4 * width)}
    for name, shape in layers.items():
        tensors |= affine(name, name, *shape)
    return tensors


def transformer_tensors(kind, is_timm, bands):
    is_scaled, second = TRANSFORMERS[kind]
    class_token, register = numbers("class", 1, 1, WIDTH), numbers("register", 1, 1, WIDTH)
    leading, positions = numbers("leading", 1, 2, WIDTH), numbers("positions", 1, GRID**2, WIDTH)
    if kind.startswith("deit3") or "reg4" in kind:  # Only their patches have positions.
        class_token = class_token + leading[:, :1]
    elif second and second.startswith("dist"):
        positions, register = np.concatenate([leading, positions], 1), register - leading[:, 1:]
    else:
        positions = np.concatenate([leading[:, :1], positions], 1)
    start = "" if is_timm else "embeddings."
    tensors = {
        f"{start}cls_token": class_token,
        "pos_embed" if is_timm else f"{start}position_embeddings": positions,
    }
    tensors |= {start + second: register} if second else {}
    patches = "patch_embed.proj" if is_timm else "embeddings.patch_embeddings.projection"
    tensors |= affine(patches, "patches", WIDTH, bands, PATCH, PATCH)
    tensors |= affine("norm" if is_timm else "layernorm", "norm", WIDTH)
    parts = ["layernorm_before", "layernorm_after", "intermediate.dense", "output.dense"]
    parts = ["norm1", "norm2", "mlp.fc1", "mlp.fc2"] if is_timm or is_scaled else parts
    parts.append("attn.proj" if is_timm else "attention.output.dense")
    shapes = [(WIDTH,), (WIDTH,), (4 * WIDTH, WIDTH), (WIDTH, 4 * WIDTH), (WIDTH, WIDTH)]
    for index in range(DEPTH):
        block = f"blocks.{index}" if is_timm else f"encoder.layer.{index}"
        for number, (part, shape) in enumerate(zip(parts, shapes, strict=True)):
            tensors |= affine(f"{block}.{part}", f"{index} {number}", *shape)
        for name, values in affine("", f"{index} qkv", 3 * WIDTH, WIDTH).items():
            names = (
                ["attn.qkv"] if is_timm else [f"attention.attention.{x}" for x in ("query", "key", "value")]
            )
            tensors |= {
                f"{block}.{x}{name}": y for x, y in zip(names, np.split(values, len(names)), strict=True)
            }
        for n in (1, 2) if is_scaled else ():
            tensors[f"{block}.ls{n}.gamma" if is_timm else f"{block}.layer_scale{n}.lambda1"] = np.ones(WIDTH)
    prefix = "" if is_timm else "vit." if kind == "vit_mae" else f"{kind}."
    head = "head.weight" if is_timm else "decoder.mask_token" if kind == "vit_mae" else "classifier.weight"
    return {prefix + name: values for name, values in tensors.items()} | {head: np.zeros((5, WIDTH))}


def save(tensors, path, dtype=np.float32):
    safetensors.numpy.save_file({name: values.astype(dtype) for name, values in tensors.items()}, path)
    return path


def write_checkpoint(folder, kind, bands=3, **said):
    """`said` replaces what the checkpoint says of its input. Returns the folder."""
    folder.mkdir(exist_ok=True)
    is_timm = kind in ("resnet18", "convnext_atto") or "patch" in kind
    if kind == "convnext_atto":
        tensors, config = convnext_tensors(), {"model_args": {"dims": [8, 16], "depths": [1, 1]}}
    elif kind.startswith("resnet"):
        tensors, config = resnet_tensors(is_timm, bands), RESNET | {"layer_type": "basic"}
    else:
        tensors = transformer_tensors(kind, is_timm, bands)
        config = {"model_args": TIMM_TRANSFORMER} if is_timm else TRANSFORMER
    if is_timm:
        said = {"input_size": [bands, 32, 32], "mean": MEAN, "std": STD} | said
        config = config | {"architecture": kind, "pretrained_cfg": said}
    else:
        config = config | {"model_type": kind}
        said = {"size": {"height": 32, "width": 32}, "image_mean": MEAN, "image_std": STD} | said
        (folder / "preprocessor_config.json").write_text(json.dumps(said))
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "README.md").write_text("---\ntags:\n- vision\nlicense: cc-by-4.0\n---\n# A model\n")
    save(tensors, folder / "model.safetensors")
    return folder
