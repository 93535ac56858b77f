"""Finding an encoder's files, and making sure that they are the ones that a model was trained with."""

import dataclasses
import functools
import hashlib
import importlib.util
import json
from pathlib import Path
from typing import Any

from kikitori.base.errors import KikitoriError
from kikitori.base.options import FeatureOptions
from kikitori.io.files import cache_directory
from kikitori.jobs.progress import tell

_FAMILIES = ("whisper", "wav2vec2", "hubert")  # XLS-R and MMS are wav2vec2
_CONFIG = "config.json"
_PREPROCESSING = ("preprocessor_config.json", "processor_config.json")  # transformers writes one or the other
_WEIGHTS = ("model.safetensors", "model-*.safetensors", "model.safetensors.index.json")
_FILES = f"{_CONFIG}, {_PREPROCESSING[0]} (or {_PREPROCESSING[1]}) and {_WEIGHTS[0]}"  # for messages
_WAV2VEC2_STRIDES = [5, 2, 2, 2, 2, 2, 2]  # which make 20 ms
_DEPTH_SHARE = 2 / 3  # later layers know more of words and less of where phones are


def settle_encoder(options: FeatureOptions) -> FeatureOptions:
    """With the layer and the checksum filled in, and a folder's path made absolute."""
    if not options.encoder:
        return dataclasses.replace(options, encoder_layer=0, encoder_checksum="")
    given = Path(options.encoder).expanduser()
    options = dataclasses.replace(options, encoder=str(given.resolve()) if given.is_dir() else options.encoder)
    folder = encoder_folder(options)
    depth = _depth(folder)
    if options.encoder_layer > depth:
        raise KikitoriError(f"features.encoder_layer is {options.encoder_layer}, but {options.encoder} has {depth}.")
    layer = options.encoder_layer or max(1, round(_DEPTH_SHARE * depth))
    return dataclasses.replace(options, encoder_layer=layer, encoder_checksum=_checksum(folder))


def encoder_folder(options: FeatureOptions) -> Path:
    """The folder that is named, or a copy in Kikitori's cache, or else Hugging Face's, which is fetched if need be."""
    name = options.encoder
    if lacking := [package for package in ("torch", "transformers") if not importlib.util.find_spec(package)]:
        raise KikitoriError(
            f"The encoder {name} needs {' and '.join(lacking)}. In Kikitori's sources, run: pip install '.[pretrained]'"
        )
    copy = cache_directory() / "encoders" / name
    # The last part of a name says neither whose encoder it is nor which revision, so only a checksum can vouch for it.
    namesake = cache_directory() / "encoders" / Path(name.partition("@")[0]).name
    if options.encoder_checksum and options.encoder_checksum == _checksum(namesake):
        return namesake
    if options.encoder_checksum and Path(name).is_absolute():
        copy = namesake
    folder = next((path for path in (Path(name), copy) if path.is_dir()), None) or _from_hub(name, copy)
    if not _weight_files(folder):
        raise KikitoriError(
            f"{name} has no model.safetensors. Weights in other forms can run code, so they are not loaded. Name a "
            "revision that has that file, as NAME@REVISION, or convert them with save_pretrained and give that folder."
        )
    if options.encoder_checksum not in ("", _checksum(folder)):
        raise KikitoriError(
            f"{folder} holds other weights than those wanted of {name}: their checksum is {_checksum(folder)[:12]}..., "
            f"not {options.encoder_checksum[:12]}.... Put the right ones into {copy}, or train again from stage 2."
        )
    return folder


def _depth(folder: Path) -> int:
    """The encoder's layers, if it is of a kind which can be used."""
    preprocessing = [folder / name for name in _PREPROCESSING]
    _read_settings(next(filter(Path.exists, preprocessing), preprocessing[0]))
    path = folder / _CONFIG
    settings = _read_settings(path)
    kind, depth = settings.get("model_type"), settings.get("encoder_layers", settings.get("num_hidden_layers"))
    if kind not in _FAMILIES or not isinstance(depth, int):
        raise KikitoriError(f"{path}: this is a {kind} model. Give one of these kinds: {', '.join(_FAMILIES)}.")
    if settings.get("conv_stride", _WAV2VEC2_STRIDES) != _WAV2VEC2_STRIDES:
        raise KikitoriError(f"{path}: its frames are not 20 ms apart. Give another encoder.")
    return depth


def _read_settings(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        raise KikitoriError(f"{path} is missing or damaged. Copy it from where the encoder came from.") from None


def _is_complete(folder: Path) -> bool:
    preprocessing = any((folder / name).exists() for name in _PREPROCESSING)
    return preprocessing and (folder / _CONFIG).exists() and bool(_weight_files(folder))


@functools.cache
def _from_hub(name: str, copy: Path) -> Path:
    from huggingface_hub import snapshot_download
    from huggingface_hub.utils import validate_repo_id

    repository, _, revision = name.partition("@")
    try:
        validate_repo_id(repository)
    except ValueError:
        place = "there" if copy == Path(name) else f"there, or into {copy}"
        raise KikitoriError(f"There is no encoder at {name}. Put its {_FILES} {place}.") from None
    fetch = functools.partial(
        snapshot_download, repository, revision=revision or None, allow_patterns=[_CONFIG, *_PREPROCESSING, *_WEIGHTS]
    )
    for local in (True, False):  # what is here already needs no network, and does not change under a model
        try:
            folder = Path(fetch(local_files_only=local))
            if not local or _is_complete(folder):
                return folder
        except Exception as error:  # those of its HTTP client have no common base with the library's
            reason = type(error).__name__
        if local:
            tell(f"Fetching the encoder {name}. This happens once.")
    raise KikitoriError(
        f"The encoder {name} is not a folder, and cannot be fetched ({reason}). Check the name. Without a network, "
        f"download {_FILES} from https://huggingface.co/{repository}/tree/{revision or 'main'}, "
        f"and put them into {copy}."
    )


def _weight_files(folder: Path) -> list[Path]:
    return sorted(path for pattern in _WEIGHTS[:2] for path in folder.glob(pattern))


def _checksum(folder: Path) -> str:
    return _digest(tuple((path, path.stat().st_mtime_ns) for path in _weight_files(folder)))


@functools.cache
def _digest(files: tuple[tuple[Path, int], ...]) -> str:
    """SHA-256 of the files end to end."""
    digest = hashlib.sha256()
    for path, _ in files:
        with path.open("rb") as file:
            hashlib.file_digest(file, lambda: digest)
    return digest.hexdigest()
