"""Downloading and unpacking corpora into the cache."""

import logging
import os
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit

from kikitori.base.errors import KikitoriError
from kikitori.io.files import cache_directory

_TIMEOUT_SECONDS = (5, 60)  # to connect, and between two pieces of data


class DownloadError(KikitoriError):
    pass


def fetch_archive(url: str, name: str, known_hash: str | None, check: Callable[[Path], bool] | None = None) -> Path:
    """The one top folder of a tar archive, kept in the cache under `name` once it has passed its checks.

    $KIKITORI_MIRROR, if set, is the address of a folder that has the archive under the same file name.
    """
    folder = cache_directory() / "corpora" / name
    if folder.is_dir():
        return folder
    if not hasattr(tarfile, "data_filter"):
        raise DownloadError(f"Unpacking {name} safely needs Python 3.11.4 or newer.")
    import pooch  # slow to import, and seldom needed

    if mirror := os.environ.get("KIKITORI_MIRROR"):
        url = f"{mirror.rstrip('/')}/{url.rpartition('/')[2]}"
    print(f"Downloading {url}", file=sys.stderr, flush=True)
    pooch.get_logger().setLevel(logging.ERROR)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        downloader = pooch.HTTPDownloader(progressbar=sys.stderr.isatty(), timeout=_TIMEOUT_SECONDS)
        try:
            with tarfile.open(pooch.retrieve(url, known_hash, "archive", scratch, downloader=downloader)) as archive:
                archive.extractall(Path(scratch) / "files", filter="data")  # nothing outside the folder
            (top,) = (Path(scratch) / "files").iterdir()
        except OSError as error:
            raise DownloadError(
                f"{name} could not be downloaded from {urlsplit(url).netloc} ({type(error).__name__})."
            ) from None
        except (ValueError, EOFError, tarfile.TarError):
            top = None
        if top is None or (check and not check(top)):
            raise DownloadError(f"What came from {url} is not the expected content of {name}.")
        top.rename(folder)
    return folder
