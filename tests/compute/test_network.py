import os
import subprocess
import sys

import numpy as np
import pytest

from streamecg.compute.network import Architecture, Layer, run_network
from streamecg.compute.tiles import INTEGER_FACTORS, TAPS_PER_WORD

# Integers keep thirteen bits of a value, and bfloat16 keeps eight.
TOLERANCE = 1e-4 if TAPS_PER_WORD == 1 else 0.003 if INTEGER_FACTORS else 0.04
NET = Architecture(
    "net",
    {"signal": (38, 4), "context": (1, 8)},
    (
        Layer("down", "signal", 32, width=4, stride=2),
        Layer("hint", "context", 32, relu=False),
        Layer("mix", "down", 32, width=3, add="hint"),
        Layer("skip", "signal", 16, width=1),
        Layer("up", "mix", 16, width=3, upsample=2, add="skip", relu=False),
        Layer("verdict", "up", 16, relu=False),
    ),
)


def random_case():
    random = np.random.default_rng(0)
    arrays = {}
    for layer in NET.layers:
        shape = NET.weight_shape(layer)
        arrays[f"net.{layer.name}.weight"] = random.normal(size=shape) / shape[0] ** 0.5
        arrays[f"net.{layer.name}.bias"] = random.normal(size=shape[1])
    inputs = {name: random.normal(size=shape) for name, shape in NET.inputs.items()}
    arena = NET.new_arena()
    for name, values in inputs.items():
        NET.view(arena, name)[:] = values
    run_network(NET.plan, NET.pack(arrays), arena)
    return arrays, inputs, arena


def test_the_kernel_agrees_with_plain_numpy():
    arrays, tensors, arena = random_case()
    for layer in NET.layers:
        source = tensors[layer.source]
        width = layer.width or len(source)
        padded = np.pad(source, [((width - layer.stride) // 2 if layer.width else 0,) * 2, (0, 0)])
        spans = [padded[i : i + width].ravel() for i in range(0, len(padded) - width + 1)]
        result = np.array(spans[:: layer.stride]) @ arrays[f"net.{layer.name}.weight"]
        result = (result + arrays[f"net.{layer.name}.bias"]).reshape(-1, layer.channels)
        result = result + tensors.get(layer.add, 0)
        tensors[layer.name] = np.maximum(result, 0) if layer.relu else result
        np.testing.assert_allclose(NET.view(arena, layer.name), tensors[layer.name], atol=TOLERANCE)


def test_the_kernel_agrees_with_what_torch_trains():
    torch = pytest.importorskip("torch", reason="training needs the train extra")
    from streamecg.training.fitting import forward

    arrays, inputs, arena = random_case()
    tensors = forward(
        NET,
        {name: torch.tensor(values) for name, values in arrays.items()},
        {name: torch.tensor(values)[None] for name, values in inputs.items()},
    )
    np.testing.assert_allclose(NET.view(arena, "verdict"), tensors["verdict"][0], atol=TOLERANCE)


@pytest.mark.parametrize("size", [0, 1e-12, 1, 1e12])
def test_the_largest_sum_does_not_overflow_at_any_scale(size):
    net = Architecture("net", {"signal": (64, 32)}, (Layer("sum", "signal", 16, relu=False),))
    signs = np.resize([1, -1], 16)
    weights = net.pack({"net.sum.weight": np.ones((2048, 1)) * signs, "net.sum.bias": 0 * signs})
    arena = net.new_arena()
    net.view(arena, "signal")[:] = size
    run_network(net.plan, weights, arena)
    np.testing.assert_allclose(net.view(arena, "sum")[0], 2048 * size * signs, rtol=0.01)


def test_a_layer_that_would_read_outside_its_tensor_is_refused():
    with pytest.raises(ValueError, match="odd"):
        Architecture("net", {"signal": (9, 4)}, (Layer("odd", "signal", 16, width=4, stride=2),))


def test_the_kernel_is_also_right_without_this_processors_extensions(tmp_path):
    test = f"{__file__}::test_the_kernel_agrees_with_plain_numpy"
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    result = subprocess.run(
        [sys.executable, "-m", "pytest", test], env=os.environ | plain, capture_output=True
    )
    assert result.returncode == 0, result.stdout
