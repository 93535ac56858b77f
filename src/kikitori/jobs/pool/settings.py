"""How Dask is set up in every process of a pool: with the run's keys alone, and with no web server."""

import logging
import os
from pathlib import Path
from typing import Any

import dask
from distributed.security import Security

CONNECT_SECONDS = 30
_KEY, _CERTIFICATE = "key.pem", "certificate.pem"


def configure() -> None:
    dask.config.set(
        {
            "distributed.admin.large-graph-warning-threshold": "1TB",  # a model is sent as part of the graph
            "distributed.admin.system-monitor.gil.enabled": False,
            "distributed.admin.tick.interval": "1s",
            "distributed.comm.require-encryption": True,
            "distributed.comm.timeouts.connect": f"{CONNECT_SECONDS}s",
            "distributed.scheduler.active-memory-manager.start": False,  # it would take a worker's copy of a model
            "distributed.scheduler.http.routes": [],
            "distributed.scheduler.worker-ttl": "2 minutes",
            "distributed.worker.http.routes": [],
            "distributed.worker.profile.enabled": False,
        }
    )


def keep_quiet(path: Path | None = None) -> None:
    """Dask's messages go to this file, or nowhere."""
    handler = logging.FileHandler(path, "w") if path else logging.NullHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(name)s: %(message)s"))
    for name in ("distributed", "tornado", "asyncio"):
        logging.getLogger(name).handlers, logging.getLogger(name).propagate = [handler], False


def make_keys(folder: Path) -> None:
    made = Security.temporary()
    for name, text in ((_KEY, made.tls_client_key), (_CERTIFICATE, made.tls_client_cert)):
        with os.fdopen(os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(text)


def keys_of(folder: Path) -> Security:
    """Each side of a connection must show the one certificate."""
    files = {"key": str(folder / _KEY), "cert": str(folder / _CERTIFICATE)}
    roles = {f"tls_{role}_{kind}": path for role in ("client", "scheduler", "worker") for kind, path in files.items()}
    return Security(require_encryption=True, tls_ca_file=files["cert"], **roles)


def without_web_server(node: Any) -> None:
    """Dask opens one even with no dashboard. It is given loopback and no pages, and is closed here."""
    node.http_server.stop()
