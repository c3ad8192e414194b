"""Find the two files in which the Texas records were published, or download them once."""

import hashlib
import os
import re
import time
from functools import partial
from pathlib import Path
from typing import cast
from urllib.parse import unquote_to_bytes

from dynrd.core.exceptions import DataError

COMMIT = "b44cd9ff766881e6aed92d74b4bf7ddb05936a33"
URL = f"https://raw.githubusercontent.com/GusAI40/texas-isd-finances/{COMMIT}/static"
SHA256 = {
    "bond_data.json": "88cfca298413cf76a1efeeec7693d07d0c6253dbb6201e52e9bc525996038412",
    "trend_data.json": "ef12ad388b9673c1d58a20f40f6b46295a553cab648e7bd9783c38e93533f450",
}
TIMEOUT_SECONDS = 30
PAUSES_SECONDS = (1, 3)
"""The waits before the second and the third attempt, after one of the `TEMPORARY_STATUSES`."""
TEMPORARY_STATUSES = {408, 429, 500, 502, 503, 504}

# A password may contain an unescaped "/" or "@". But "host:8000/repo@main" has no password.
_WITH_LOGIN = re.compile(r"(\w+://|(?!\w+://))([^/:\[]*:(?!\d+/).*|[^/]*)@(.*)", re.DOTALL)


def read_file(name: str) -> bytes:
    """Return a file's verified content, from ``$DYNRD_DATA/texas``, the cache or a download."""
    folder = os.environ.get("DYNRD_DATA")
    if folder:
        path = Path(folder).expanduser() / "texas" / name
        if path.is_file():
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
    from requests import HTTPError, RequestException, Response

    # pooch logs the address and requests quotes it in errors, so neither may see a password in it.
    folder_url, login = _separate_login(os.environ.get("DYNRD_DATA_URL") or URL)
    url = f"{folder_url.rstrip('/')}/{name}"
    cache = pooch.os_cache("dynrd")
    downloader = partial(_download, login=login)
    remedy = (
        f"To do without the download, save {' and '.join(SHA256)} from {URL} in a folder named "
        "texas, and set the environment variable DYNRD_DATA to the folder that contains it."
    )
    try:
        path = pooch.retrieve(url, f"sha256:{SHA256[name]}", name, cache, downloader=downloader)
        return Path(path).read_bytes()
    except HTTPError as error:
        status = cast(Response, error.response).status_code
        raise DataError(
            f"Cannot download the Texas data from {url}: the server answered with HTTP status "
            f"{status}. {_explain_status(status)} {remedy}"
        ) from error
    except RequestException as error:
        raise DataError(
            f"Cannot download the Texas data from {url} ({type(error).__name__}). Check the "
            f"address and the network connection, and try again. {remedy}"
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


def _separate_login(url: str) -> tuple[str, tuple[str, str] | None]:
    """Return `url` without its user name and password, and then those two if it has them."""
    match = _WITH_LOGIN.fullmatch(url.strip())
    if match is None:
        return url, None
    scheme, login, rest = match.groups()
    # requests encodes a login as Latin-1, so this sends the bytes that the address spells.
    user, _, password = (unquote_to_bytes(part).decode("latin1") for part in login.partition(":"))
    return scheme + rest, (user, password)


def _download(url: str, path: str, _pooch: object, login: tuple[str, str] | None) -> None:
    """Write the file at `url` to pooch's temporary `path`, retrying a temporary server error."""
    import requests

    get = partial(requests.get, url, auth=login, timeout=TIMEOUT_SECONDS)
    response = get()
    for pause in PAUSES_SECONDS:
        if response.status_code not in TEMPORARY_STATUSES:
            break
        time.sleep(pause)
        response = get()
    response.raise_for_status()
    # Only its owner can read a temporary file. A new file in its place follows the umask.
    os.remove(path)
    with open(path, "xb") as file:
        file.write(response.content)


def _explain_status(status: int) -> str:
    if status in TEMPORARY_STATUSES:
        return f"It failed in each of {len(PAUSES_SECONDS) + 1} attempts, so try again later."
    if status in (404, 410):
        return "It has no such file. If you have set DYNRD_DATA_URL, check that address."
    if status in (401, 403):
        return "It denied access. If you have set DYNRD_DATA_URL, check its user name and password."
    return "It did not send the file."
