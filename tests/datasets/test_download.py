"""Finding, downloading and caching the Texas files, with made-up files served on loopback."""

import hashlib
import json
import os
import pickle

import numpy as np
import pandas as pd
import pytest

from dynrd import datasets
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


def test_a_file_that_the_server_lacks_is_explained(empty_server, cache):
    with refused("Cannot download", empty_server.url, "variable DYNRD_DATA"):
        datasets.load_texas()
    assert not contents(cache)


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
