"""The BM25 index: build time, memory, size and latency, and what Wiki18 would need.

python benchmarks/search.py [--sizes 100000 1000000] [--corpus wiki-18.jsonl.gz]

Without a corpus, passages are 100 made-up words with Zipf's frequencies. A query is 8 words of a
passage. The baseline is SQLite's FTS5, also BM25 on disk, at the smallest size.
"""

import argparse
import json
import multiprocessing
import random
import re
import shutil
import sqlite3
import statistics
import tempfile
import time
from collections import namedtuple
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from pathlib import Path

from copes.tools.search.indexes import build_index, open_retriever
from copes.tools.search.passages import corpus_lines, parse_passage, read_corpus
from copes.tools.settings import SearchSettings

WIKI18 = 21_000_000
VOCABULARY = 2_000_000
COMMONEST = "the of and in to a was is for as on by with that at it an are this or".split()  # noqa: SIM905
QUERIES, TOP_K = 200, 5

Figures = namedtuple("Figures", "passages seconds build_mb disk_mb median_ms p95_ms search_mb")


def made_up_lines():
    import numpy as np

    generator = np.random.default_rng(0)
    letters = generator.integers(ord("a"), ord("z") + 1, (VOCABULARY, 10), dtype=np.uint8)
    lengths = 3 + np.log10(np.arange(1, VOCABULARY + 1)) + generator.random(VOCABULARY)
    letters[np.arange(10) >= lengths.astype(int)[:, None]] = 0
    words = letters.view("S10").ravel()
    words[: len(COMMONEST)] = COMMONEST
    while True:
        # A uniform logarithm gives rank r a frequency near 1/r.
        ranks = (VOCABULARY ** generator.random((10_000, 102))).astype(int) - 1
        for row in words[ranks].tolist():
            title, text = b" ".join(row[:2]), b" ".join(row[2:])
            yield (b'{"contents": "\\"%s\\"\\n%s"}' % (title, text)).decode()


def write_corpus(source, size, path):
    """Returns the queries."""
    lines = (line for _, line in corpus_lines(source)) if source else made_up_lines()
    chance, queries = random.Random(0), []
    with open(path, "w", encoding="utf-8") as file:
        for number, line in enumerate(islice(lines, size)):
            file.write(line + "\n")
            if number % max(size // QUERIES, 1) == 0:
                words = re.findall(r"\w+", parse_passage(line).text) or ["empty"]
                queries.append(" ".join(chance.choices(words, k=8)))
    return queries


def build_copes(corpus, folder):
    return build_index(corpus, folder).passages


def open_copes(folder):
    retriever = open_retriever(SearchSettings(index=str(folder)))
    return lambda query: retriever.search(query, TOP_K)


def build_fts5(corpus, folder):
    folder.mkdir()
    with sqlite3.connect(folder / "index.db") as database:
        database.execute("CREATE VIRTUAL TABLE p USING fts5(title, text, tokenize=porter)")
        return database.executemany("INSERT INTO p VALUES (?, ?)", read_corpus(corpus)).rowcount


def open_fts5(folder):
    database = sqlite3.connect(folder / "index.db")

    def search(query):
        words = [word for word in query.split() if word.lower() not in COMMONEST] or query.split()
        match = " OR ".join(map(json.dumps, words))
        statement = "SELECT title, text FROM p WHERE p MATCH ? ORDER BY rank LIMIT ?"
        return database.execute(statement, (match, TOP_K)).fetchall()

    return search


def memory_mb(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure_build(build, corpus, folder):
    started = time.perf_counter()
    passages = build(corpus, folder)
    seconds = time.perf_counter() - started
    disk = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) / 2**20
    return passages, seconds, memory_mb("VmHWM"), disk


def measure_search(open_index, folder, queries):
    search, times = open_index(folder), []
    for query in queries:
        started = time.perf_counter()
        search(query)
        times.append(1000 * (time.perf_counter() - started))
    # Mapped index pages are left out: the kernel shares them and takes them back.
    return statistics.median(times), statistics.quantiles(times, n=20)[-1], memory_mb("RssAnon")


def in_own_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure(build, open_index, corpus, queries):
    folder = corpus.with_name("index")
    figures = in_own_process(measure_build, build, corpus, folder)
    figures += in_own_process(measure_search, open_index, folder, queries)
    shutil.rmtree(folder)
    return Figures(*figures)


def project(small, large):
    steps = (WIKI18 - large.passages) / (large.passages - small.passages)
    line = Figures(*(b + max(b - a, 0) * steps for a, b in zip(small, large, strict=True)))
    return line._replace(build_mb=large.build_mb)


def print_row(name, figures):
    cells = (f"{figure:,.0f}" if figure >= 100 else f"{figure:.3g}" for figure in figures)
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100_000])
    parser.add_argument("--corpus", type=Path, help="take the first lines of this real corpus")
    options = parser.parse_args()
    print(
        "| index | passages | build, s | build peak memory, MiB | disk, MiB | median query, ms "
        "| 95th percentile, ms | search memory, MiB |\n| --- |" + " ---: |" * 7
    )
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        corpus = Path(scratch, "corpus.jsonl")
        for size in sorted(set(options.sizes)):
            queries = write_corpus(options.corpus, size, corpus)
            rows.append(measure(build_copes, open_copes, corpus, queries))
            if len(rows) == 1:
                baseline = measure(build_fts5, open_fts5, corpus, queries)
                print_row("SQLite FTS5", baseline)
                print_row("FTS5 / CoPES", [a / b for a, b in zip(baseline, rows[0], strict=True)])
            print_row("CoPES", rows[-1])
    if len(rows) > 1:
        print_row("Wiki18, projected", project(*rows[-2:]))
        print(
            "\nProjected: on the line through the last two rows. "
            "Build memory is the last row's, which holds only if it has stopped growing."
        )


if __name__ == "__main__":
    main()
