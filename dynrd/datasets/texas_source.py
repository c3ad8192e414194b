"""Find the two files in which the Texas records were published, or download them once."""

import hashlib
import os
from pathlib import Path

from dynrd.core.exceptions import DataError

COMMIT = "b44cd9ff766881e6aed92d74b4bf7ddb05936a33"
URL = f"https://raw.githubusercontent.com/GusAI40/texas-isd-finances/{COMMIT}/static"
SHA256 = {
    "bond_data.json": "88cfca298413cf76a1efeeec7693d07d0c6253dbb6201e52e9bc525996038412",
    "trend_data.json": "ef12ad388b9673c1d58a20f40f6b46295a553cab648e7bd9783c38e93533f450",
}
TIMEOUT_SECONDS = 30


def read_file(name: str) -> bytes:
    """Return a file's verified content, from ``$DYNRD_DATA/texas``, the cache or a download."""
    folder = os.environ.get("DYNRD_DATA")
    if folder and (path := Path(folder).expanduser() / "texas" / name).is_file():
        return _read_own_copy(path)
    return _read_download(name)


def _read_own_copy(path: Path) -> bytes:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}, which is under DYNRD_DATA: {error}") from error
    if hashlib.sha256(content).hexdigest() != SHA256[path.name]:
        raise DataError(
            f"{path}, which is under DYNRD_DATA, does not have the expected SHA-256 hash, so it is "
            f"damaged or of another version. Replace it with {URL}/{path.name}, or remove it so "
            "that dynrd downloads that file."
        )
    return content


def _read_download(name: str) -> bytes:
    # These take a while to import, and most programs never need them.
    import pooch
    from requests import RequestException

    folder_url = (os.environ.get("DYNRD_DATA_URL") or URL).rstrip("/")
    url, cache = f"{folder_url}/{name}", pooch.os_cache("dynrd")
    downloader = pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS)
    remedy = (
        f"To do without the download, save {' and '.join(SHA256)} from {URL} in a folder named "
        "texas, and set the environment variable DYNRD_DATA to the folder that contains it."
    )
    try:
        path = pooch.retrieve(url, f"sha256:{SHA256[name]}", name, cache, downloader=downloader)
        return Path(path).read_bytes()
    except RequestException as error:
        raise DataError(
            f"Cannot download the Texas data from {url} ({type(error).__name__}). Check the "
            f"network connection and try again. {remedy}"
        ) from error
    except OSError as error:
        raise DataError(
            f"Cannot keep the Texas data in the cache folder {cache}: {error.strerror or error}. "
            f"{remedy}"
        ) from error
    except ValueError as error:
        raise DataError(
            f"The file downloaded from {url} does not have the expected SHA-256 hash, so it was "
            f"discarded. It was damaged on the way, or is of another version. {remedy}"
        ) from error
