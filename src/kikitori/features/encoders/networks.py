"""The first layers of a Whisper or wav2vec 2.0 encoder, as transformers builds them."""

import functools
import os
from pathlib import Path
from typing import Any

import numpy as np

from kikitori.base.arrays import Array
from kikitori.base.errors import KikitoriError
from kikitori.features.encoders.stream import RATE

# Each new length of audio compiles its own products, and oneDNN would keep a thousand of them.
os.environ.setdefault("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "16")
os.environ.setdefault("LRU_CACHE_CAPACITY", "16")

import torch
import transformers


class Network:
    """From samples between -1 and 1 at 16 kHz to (rows, width): the output of `layer`, with a row every 20 ms.

    Where the processor has bfloat16 the products use it, which takes half the time; `exact` forbids that.
    """

    def __init__(self, folder: Path, layer: int, exact: bool = False) -> None:
        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        model, self._extractor = _load(folder, layer)
        self._is_whisper = model.config.model_type == "whisper"
        self._model = model.encoder if self._is_whisper else model
        if not self._is_whisper and getattr(model.config, "do_stable_layer_norm", False):
            model.encoder.layer_norm = torch.nn.Identity()  # it belongs after the last layer of all
        if torch.cuda.is_available():
            self._device, has_half = torch.device("cuda", os.getpid() % torch.cuda.device_count()), False
        else:
            abilities = torch.cpu.get_capabilities()
            self._device = torch.device("cpu")
            has_half = abilities.get("avx512_bf16") or abilities.get("amx_bf16")
        self._half = bool(has_half) and not exact
        if self._half:  # the fused attention is slower in bfloat16 than plain products
            model.set_attn_implementation("eager")
        for module in self._model.modules() if self._half else ():
            if type(module) is torch.nn.Linear:
                module.to(torch.bfloat16)
        self.centre = 0 if self._is_whisper else 200  # of the first row, in samples

    def __call__(self, samples: Array) -> Array:
        padding = {"padding": "do_not_pad", "truncation": False} if self._is_whisper else {}
        inputs = self._extractor(samples, sampling_rate=RATE, return_tensors="pt", **padding)
        try:
            model = self._model.to(self._device)
            values = inputs[self._extractor.model_input_names[0]].to(self._device)
            with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16, enabled=self._half):
                hidden = _whisper_layers(model, values) if self._is_whisper else model(values).last_hidden_state
        except torch.OutOfMemoryError:
            raise KikitoriError("The GPU is full. Lower --nj, or hide it with CUDA_VISIBLE_DEVICES=''.") from None
        return np.asarray(hidden[0].float().cpu().numpy())


@functools.lru_cache(1)
def load_network(folder: Path, layer: int, checksum: str) -> Network:
    """The checksum only tells weights apart that have had the same folder."""
    return Network(folder, layer)


def _load(folder: Path, layer: int) -> tuple[Any, Any]:
    """Only the layers that are used."""
    safely: dict[str, Any] = {"trust_remote_code": False, "local_files_only": True}
    try:
        config = transformers.AutoConfig.from_pretrained(folder, **safely)
        if config.model_type == "whisper":
            config.encoder_layers, config.decoder_layers = layer, 0
        else:
            config.num_hidden_layers, config.add_adapter = layer, False
        model, loading = transformers.AutoModel.from_pretrained(
            folder,
            config=config,
            use_safetensors=True,
            attn_implementation="sdpa",  # config.json could name code for it
            dtype=torch.float32,
            output_loading_info=True,
            **safely,
        )
        extractor = transformers.AutoFeatureExtractor.from_pretrained(folder, **safely)
    except Exception as error:  # transformers and safetensors raise many kinds
        reason = str(error).partition("\n")[0]
        raise KikitoriError(f"{folder}: the encoder cannot be loaded ({reason}). Fetch it again.") from None
    # transformers fills missing weights with random ones. The mask's only serves in training.
    if lacking := sorted(k for k in loading["missing_keys"] if not k.startswith(("masked_spec_embed", "decoder."))):
        raise KikitoriError(f"{folder}: the weights lack {lacking[0]}, which config.json asks for. Fetch it again.")
    return model.eval(), extractor


def _whisper_layers(encoder: Any, spectra: torch.Tensor) -> torch.Tensor:
    """The encoder's own forward pass takes 30 s and nothing else. Padding to that costs time and gains nothing."""
    gelu = torch.nn.functional.gelu
    hidden = gelu(encoder.conv2(gelu(encoder.conv1(spectra)))).transpose(1, 2)
    hidden = hidden + encoder.embed_positions.weight[: hidden.shape[1]]
    for layer in encoder.layers:
        hidden = layer(hidden, None)
    return hidden
