import os

import pytest

from copes.utils.concurrency import usable_cpus

VERSION_1 = {"cpu,cpuacct/job/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "wanted"),
    [
        ("", {}, 8),
        ("0::/", {"cpu.max": "max 100000\n"}, 8),
        ("0::/", {"cpu.max": "50000 100000\n"}, 1),
        ("0::/", {"cpu.max": "3200000 100000\n"}, 8),
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("0::/named/on/the/host", {"cpu.max": "200000 100000"}, 2),
        ("3:cpu,cpuacct:/job", VERSION_1 | {"cpu,cpuacct/job/cpu.cfs_quota_us": "400000\n"}, 4),
        ("3:cpu,cpuacct:/job", VERSION_1 | {"cpu,cpuacct/job/cpu.cfs_quota_us": "-1\n"}, 8),
    ],
)
def test_the_lowest_of_the_mask_and_the_quotas_counts(groups, files, wanted, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert usable_cpus(tmp_path) == wanted
