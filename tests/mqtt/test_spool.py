import sqlite3

import pytest

from streamecg.errors import InputError
from streamecg.mqtt import spool as module
from streamecg.mqtt.spool import ALARM, BEAT, open_spool


def opened(folder, limit_bytes=10**7, numbered=True):
    return open_spool(folder, "ward", "broker", limit_bytes, numbered=numbered)


def fill(spool, numbers, alarm_every=10):
    for number in numbers:
        spool.append(BEAT if number % alarm_every else ALARM, "topic", b"%900d" % number)
        spool.commit()


def numbers_in(spool):
    return [int(row.payload) for row in spool.after(0, 10**6)]


def test_what_is_unconfirmed_outlives_the_process_and_an_empty_spool_leaves_no_file(tmp_path):
    spool, _ = opened(tmp_path)
    fill(spool, range(5))
    spool.confirm(2)
    assert spool.close() == (3, 0)
    assert spool.path.stat().st_mode & 0o077 == 0
    spool, _ = opened(tmp_path)
    fill(spool, [5])
    assert numbers_in(spool) == [2, 3, 4, 5]
    spool.confirm(spool.last_id)
    assert spool.close() == (0, 0)
    assert not list(tmp_path.iterdir())


def test_a_full_spool_drops_the_oldest_beats_and_no_alarm(tmp_path):
    spool, _ = opened(tmp_path, limit_bytes=300_000)
    fill(spool, range(1000))
    kept = numbers_in(spool)
    assert set(range(0, 1000, 10)) | set(range(900, 1000)) <= set(kept)
    assert kept == sorted(kept) and len(spool) == len(kept)
    assert spool.dropped == {"beat": 1000 - len(kept)}
    spool.close()
    assert spool.path.stat().st_size <= 300_000


def test_on_a_full_disk_rows_wait_in_memory_in_order_and_within_a_bound(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_RETRY_S", 0)
    monkeypatch.setattr(module, "MOST_IN_MEMORY", 100)
    spool, _ = opened(tmp_path)
    spool._database.execute("PRAGMA max_page_count = 8")  # SQLite's own "disk is full"
    fill(spool, range(100))
    assert "full" in spool.failure and numbers_in(spool) == list(range(100))
    fill(spool, range(100, 300))
    kept = numbers_in(spool)
    assert set(range(0, 300, 10)) <= set(kept) and spool.dropped == {"beat": 300 - len(kept)}
    assert len(kept) < 130
    spool._database.execute("PRAGMA max_page_count = 100000")
    spool.commit()
    assert spool.failure is None and spool.close() == (len(kept), 0)


def test_two_monitors_never_share_a_spool(tmp_path):
    (first, first_name), (second, second_name) = opened(tmp_path), opened(tmp_path)
    assert (first_name, second_name) == ("ward", "ward-2") and first.path != second.path
    with pytest.raises(InputError, match="already publishing"):
        opened(tmp_path, numbered=False)
    first.close(), second.close()


@pytest.mark.parametrize("place", [0, 4096])
def test_a_damaged_spool_is_set_aside(tmp_path, caplog, place):
    spool, _ = opened(tmp_path)
    fill(spool, range(50))
    spool.close()
    with spool.path.open("r+b") as file:
        file.seek(place)
        file.write(b"\xff" * 100)
    spool, _ = opened(tmp_path)
    fill(spool, [1])
    assert numbers_in(spool) == [1] and spool.close() == (1, 0)
    assert "damaged" in caplog.text and list(tmp_path.glob("*.damaged"))


def test_a_newer_format_is_refused(tmp_path):
    spool, _ = opened(tmp_path)
    fill(spool, [1])
    spool.close()
    database = sqlite3.connect(spool.path)
    database.execute("PRAGMA user_version = 2")
    database.close()
    with pytest.raises(InputError, match="format 2"):
        opened(tmp_path)


def test_without_a_folder_it_works_from_memory_and_says_so(tmp_path):
    (tmp_path / "file").touch()
    spool, _ = opened(tmp_path / "file" / "folder")
    fill(spool, range(3))
    assert spool.failure and numbers_in(spool) == [0, 1, 2] and spool.close() == (0, 3)
