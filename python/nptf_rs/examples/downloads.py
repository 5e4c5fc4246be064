"""Fetching a data set's files into the cache, and checking them."""

import json
import logging
import os
import shutil
import sys
from importlib import resources
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from ..errors import InputError, RunError
from ..runtime.files import as_path

CACHE, MIRROR = "NPTF_RS_CACHE", "NPTF_RS_MIRROR"
_PATIENCE_SECONDS = 30
_RETRIES, _BUSY = 4, (429, 500, 502, 503, 504)


def files_of(data_set: str) -> dict[str, dict[str, Any]]:
    """The `url`, `sha256` and `bytes` of each."""
    return json.loads(resources.files(__package__).joinpath("sources.json").read_bytes())[data_set]


def megabytes(data_set: str) -> float:
    return sum(source["bytes"] for source in files_of(data_set).values()) / 1e6


def fetched(data_set: str, progress: bool) -> dict[str, Path]:
    """Each file's place in the cache. One that is there and whole is not fetched again."""
    import pooch

    cache = as_path(os.environ.get(CACHE) or pooch.os_cache("nptf-rs")) / data_set
    try:
        cache.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise RunError(f"cannot make the cache {cache}: {error.strerror}. Set {CACHE}") from None
    logger = pooch.get_logger()
    level, files = logger.level, files_of(data_set)
    logger.setLevel(logging.WARNING)
    try:
        return {
            name: _retrieved(source, cache / name, progress and f"{place} of {len(files)}")
            for place, (name, source) in enumerate(files.items(), 1)
        }
    finally:
        logger.setLevel(level)


def _retrieved(source: dict[str, Any], path: Path, count: str | bool) -> Path:
    import pooch
    import requests
    import urllib3

    address = _mirrored(source["url"])

    def download(url: str, partial: str, _: Any) -> None:
        if count:
            size = f"{max(source['bytes'] / 1e6, 0.1):.1f}"
            print(f"Fetching {path.name} ({count}, {size} MB)", file=sys.stderr, flush=True)
        # Pooch has made that file for its owner alone, and a new one follows the umask.
        os.unlink(partial)
        if url.startswith("file:"):
            shutil.copyfile(url2pathname(urlsplit(url).path), partial)
        else:
            _download(url, partial, source["bytes"], bool(count) and sys.stderr.isatty())

    try:
        pooch.retrieve(
            address, f"sha256:{source['sha256']}", path.name, path.parent, None, download
        )
    except requests.HTTPError as error:
        status = getattr(error.response, "status_code", "an error")
        cause = f"the server answered with {status}"
    except requests.RequestException:
        cause = "the server could not be reached"
    except urllib3.exceptions.HTTPError:
        cause = "the download broke off"
    except ValueError:
        cause = "its checksum is wrong, so it was altered or cut short on its way"
    except OSError as error:
        cause = f"{error.strerror}: {error.filename or path.parent}. {CACHE} names the cache"
    else:
        return path
    advice = "" if os.environ.get(MIRROR) else f" Without the internet, set {MIRROR} to a mirror."
    raise RunError(f"cannot fetch {_without_password(address)}: {cause}.{advice}")


def _download(url: str, path: str, size: int, with_bar: bool) -> None:
    """The bytes as they are sent, since some servers call a .gz file's own compression theirs."""
    import requests
    from tqdm import tqdm
    from urllib3 import Retry

    retry = Retry(
        _RETRIES, connect=1, status_forcelist=_BUSY, backoff_factor=1, raise_on_status=False
    )
    with requests.Session() as session:
        for scheme in ("http://", "https://"):
            session.mount(scheme, requests.adapters.HTTPAdapter(max_retries=retry))
        session.headers["Accept-Encoding"] = "identity"
        response = session.get(url, stream=True, timeout=_PATIENCE_SECONDS)
        response.raise_for_status()
        with (
            open(path, "wb") as file,
            tqdm.wrapattr(file, "write", size, disable=not with_bar, leave=False) as counted,
        ):
            shutil.copyfileobj(response.raw, counted)


def _mirrored(url: str) -> str:
    if not (mirror := os.environ.get(MIRROR, "").strip()):
        return url
    if os.path.isdir(mirror):
        mirror = Path(mirror).resolve().as_uri()
    if not mirror.lower().startswith(("http://", "https://", "file:")):
        raise InputError(f"{MIRROR} must be a folder, or begin with http:// or https://")
    return mirror.rstrip("/") + urlsplit(url).path


def _without_password(address: str) -> str:
    parts = urlsplit(address)
    return parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
