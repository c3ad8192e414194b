"""Finding, downloading and caching the Texas files, with made-up files served on loopback."""

import base64
import hashlib
import json
import os
import pickle
import stat
import traceback
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pooch
import pytest

from dynrd import DataError, datasets
from dynrd.datasets import texas_source
from tests.helpers import refused
from tests.loopback import downloads_from_loopback

ELECTION = {"date": "2020-11-03", "purpose": "Gym", "category": "athletics", "amount": 5000.0}
ELECTIONS = [
    ELECTION | {"for": 30, "against": 40, "votes_reported": True, "passed": False},
    ELECTION | {"for": 1, "against": 0, "votes_reported": False, "passed": True},
]
SERIES = {
    "enrollment": [10, 11],
    "debt_ps": [1.0, 2.0],
    "instruction_ps": [3.0, 4.0],
    "security_ps": [5.0, 6.0],
    "federal_ps": [7.0, 8.0],
}
FILES = {
    name: json.dumps({"districts": {"000007": district}}).encode()
    for name, district in {
        "bond_data.json": {"elections": ELECTIONS},
        "trend_data.json": {"years": [2020, 2021], "series": SERIES},
    }.items()
}


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "cache" / "dynrd"


@pytest.fixture
def empty_server(monkeypatch, cache):
    with downloads_from_loopback(monkeypatch, cache.parent) as server:
        monkeypatch.delenv("DYNRD_DATA", raising=False)
        yield server


@pytest.fixture
def server(empty_server, monkeypatch):
    hashes = {name: hashlib.sha256(content).hexdigest() for name, content in FILES.items()}
    monkeypatch.setattr(texas_source, "SHA256", hashes)
    empty_server.files.update(FILES)
    return empty_server


@pytest.fixture
def own_folder(server, tmp_path, monkeypatch):
    (folder := tmp_path / "data" / "texas").mkdir(parents=True)
    for name, content in FILES.items():
        (folder / name).write_bytes(content)
    monkeypatch.setenv("DYNRD_DATA", str(folder.parent))
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*")}


def test_every_test_downloads_from_loopback():
    assert os.environ["DYNRD_DATA_URL"].startswith("http://127.0.0.1:")


def test_the_fields_become_the_documented_columns(server):
    finances, bonds = datasets.load_texas_tables()
    expected = {"district": "000007", "year": [2020, 2021], "pupils": [10, 11]}
    expected |= {"debt_service": [1, 2], "instruction": [3, 4], "security": [5, 6]}
    pd.testing.assert_frame_equal(finances, pd.DataFrame(expected | {"federal_revenue": [7, 8]}))
    expected = {"district": "000007", "date": "2020-11-03", "question": "Gym"}
    expected |= {"purpose": "athletics", "amount": 5000, "yes": [30, np.nan], "no": [40, np.nan]}
    pd.testing.assert_frame_equal(bonds, pd.DataFrame(expected | {"passed": [0, 1]}))


def test_a_download_is_cached_by_name_and_then_needs_no_server(server, cache):
    first = datasets.load_texas_tables()
    assert contents(cache) == FILES
    server.files.clear()
    pd.testing.assert_frame_equal(datasets.load_texas_tables().bonds, first.bonds)
    assert sorted(server.requested) == sorted(FILES)


def test_a_damaged_file_in_the_cache_is_downloaded_again(server, cache):
    datasets.load_texas_tables()
    (cache / "bond_data.json").write_text("{}")
    datasets.load_texas_tables()
    assert contents(cache) == FILES


def test_a_wrong_hash_is_refused_and_leaves_no_file(server, cache):
    server.files = {name: content + b" " for name, content in FILES.items()}
    with refused("SHA-256", server.url, "variable DYNRD_DATA"):
        datasets.load_texas_tables()
    assert not contents(cache)


def test_a_broken_connection_is_explained_and_leaves_no_file(server, cache):
    server.hangs_up = True
    with refused("download", server.url, "variable DYNRD_DATA"):
        datasets.load_texas_tables()
    assert not contents(cache)
    server.hangs_up = False
    assert len(datasets.load_texas_tables().bonds) == 2


@pytest.fixture
def pauses(monkeypatch):
    waited = []
    monkeypatch.setattr(texas_source, "time", SimpleNamespace(sleep=waited.append))
    return waited


@pytest.mark.parametrize(("status", "reason"), [(404, "no such file"), (403, "denied access")])
def test_a_refusal_is_named_and_not_retried(server, cache, status, reason):
    server.errors = [status]
    with pytest.raises(DataError) as caught:
        datasets.load_texas()
    for text in (f"HTTP status {status}", reason, server.url, "variable DYNRD_DATA"):
        assert text in str(caught.value)
    assert "network" not in str(caught.value)
    assert len(server.requested) == 1
    assert not contents(cache)


def test_a_temporary_server_error_is_retried(server, cache, pauses):
    server.errors = [503, 429]
    datasets.load_texas_tables()
    assert contents(cache) == FILES
    assert pauses == [1, 3]


def test_a_lasting_server_error_is_named_after_three_attempts(server, cache, pauses):
    server.errors = [500, 503, 502, 500]
    with refused("HTTP status 502", "3 attempts"):
        datasets.load_texas_tables()
    assert len(server.requested) == 3
    assert not contents(cache)


@pytest.mark.parametrize(
    ("written", "password", "trouble"),
    [
        ("sesame", "sesame", {"errors": [401]}),
        ("sesame%40%C3%A9", "sesame@\u00e9", {"hangs_up": True}),
        ("sesame/@#sesame", "sesame/@#sesame", {"files": dict.fromkeys(FILES, b"damaged")}),
    ],
)
def test_a_password_is_sent_but_never_shown(
    server, monkeypatch, caplog, written, password, trouble
):
    monkeypatch.setenv("DYNRD_DATA_URL", server.url.replace("//", f"//ali:{written}@"))
    monkeypatch.setattr(pooch.get_logger(), "handlers", [caplog.handler])
    vars(server).update(trouble)
    with pytest.raises(DataError) as caught:
        datasets.load_texas_tables()
    assert server.logins == ["Basic " + base64.b64encode(f"ali:{password}".encode()).decode()]
    for shown in ("".join(traceback.format_exception(caught.value)), caplog.text):
        assert server.url in shown
        assert "sesame" not in shown


def test_a_password_is_not_shown_from_an_address_without_a_scheme(server, monkeypatch):
    monkeypatch.setenv("DYNRD_DATA_URL", server.url.replace("http://", "ali:sesame@"))
    with pytest.raises(DataError, match="Check the address") as caught:
        datasets.load_texas_tables()
    assert "sesame" not in "".join(traceback.format_exception(caught.value))


def test_an_at_sign_in_the_path_is_not_taken_for_a_login(server, monkeypatch):
    monkeypatch.setenv("DYNRD_DATA_URL", f"{server.url}/repo@main/")
    server.files = {f"repo@main/{name}": content for name, content in FILES.items()}
    assert len(datasets.load_texas_tables().bonds) == 2
    assert server.logins == [None, None]


@pytest.mark.skipif(os.name != "posix", reason="only POSIX systems have a umask")
@pytest.mark.parametrize(("umask", "mode"), [(0o002, 0o664), (0o077, 0o600)])
def test_downloaded_files_follow_the_umask(server, cache, umask, mode):
    before = os.umask(umask)
    try:
        datasets.load_texas_tables()
    finally:
        os.umask(before)
    assert [stat.S_IMODE(path.stat().st_mode) for path in cache.iterdir()] == [mode, mode]


def test_an_unwritable_cache_is_explained(server, cache):
    cache.parent.write_text("A file in the folder's place stops even the superuser.")
    with refused("cache folder", str(cache), "variable DYNRD_DATA"):
        datasets.load_texas_tables()
    assert not server.requested


def test_files_under_dynrd_data_need_no_download(server, own_folder, cache):
    assert len(datasets.load_texas_tables().bonds) == 2
    assert not server.requested
    assert not cache.exists()


def test_a_file_that_dynrd_data_lacks_is_downloaded(server, own_folder):
    (own_folder / "bond_data.json").unlink()
    assert len(datasets.load_texas_tables().bonds) == 2
    assert server.requested == ["bond_data.json"]


def test_another_version_under_dynrd_data_is_refused(own_folder):
    (own_folder / "bond_data.json").write_text("{}")
    with refused("SHA-256", "DYNRD_DATA", str(own_folder)):
        datasets.load_texas_tables()


def test_the_class_that_older_pickles_of_the_tables_name_is_found(server):
    named = pickle.loads(b"cdynrd.datasets.texas\nTexasTables\n.")
    assert isinstance(datasets.load_texas_tables(), named)


def test_the_real_files_pass_the_hash_check(texas_folder, texas_tables, empty_server, cache):
    empty_server.files = {name: (texas_folder / name).read_bytes() for name in FILES}
    for found, expected in zip(datasets.load_texas_tables(), texas_tables, strict=True):
        pd.testing.assert_frame_equal(found, expected)
    assert contents(cache) == empty_server.files
