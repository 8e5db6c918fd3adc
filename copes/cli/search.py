"""The commands of the search tool: `copes index` and `copes search`."""

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import click

from copes.cli.options import encoding_option
from copes.errors import UserError
from copes.utils.concurrency import sigterm_as_interrupt
from copes.utils.textfiles import without_surrogates

log = logging.getLogger(__name__)


@click.command("index")
@click.argument("corpus", type=click.Path(path_type=Path))
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option(
    "--encoder", metavar="MODEL", help="Build a dense index with this E5 model, not BM25."
)
@encoding_option
def index_command(corpus: Path, folder: Path, encoder: str | None, encoding: str | None) -> None:
    """Build a search index of a corpus.

    CORPUS is JSON Lines, gzipped if its name ends in .gz, with "contents" (a title line, then the
    text) as in Wiki18, or with "title" and "text". An index already in DIR is replaced once the
    new one is whole.
    """
    from copes.tools.search.indexes import build_index

    with sigterm_as_interrupt():
        manifest = build_index(corpus, folder, encoder, encoding)
    log.info("indexed %s passages in %s", f"{manifest.passages:,}", folder)


# A query may start with a dash, even with -h.
@click.command(
    "search", context_settings={"ignore_unknown_options": True, "help_option_names": ["--help"]}
)
@click.argument("source", metavar="DIR")
@click.argument("query", required=False)
@click.option(
    "--top-k", type=click.IntRange(1, 1000), default=5, show_default=True, help="Passages a query."
)
@click.option("--encoder", metavar="MODEL", help="The E5 model, for a dense index made elsewhere.")
def search_command(source: str, query: str | None, top_k: int, encoder: str | None) -> None:
    """Query a search index.

    DIR is an index folder, or the http address of a /retrieve server. Without QUERY, each line of
    standard input is a query. Prints one JSON list of {title, text, score} for each,
    which is empty for a blank line.
    """
    from copes.tools.search.indexes import open_retriever
    from copes.tools.settings import SearchSettings
    from copes.utils.settings import validate

    if source == "-h":
        click.echo(click.get_current_context().get_help())
        return
    key = "url" if source.startswith(("http://", "https://")) else "index"
    settings = validate(SearchSettings, {key: source, "encoder": encoder})
    with closing(open_retriever(settings)) as retriever:
        for text in _input_lines() if query is None else [query]:
            hits = retriever.search(without_surrogates(text), top_k)
            click.echo(json.dumps([hit._asdict() for hit in hits]))


def _input_lines() -> Iterator[str]:
    """Yield each line as it arrives, so that a program can ask and wait for the answer."""
    with open(sys.stdin.fileno(), encoding="utf-8-sig", closefd=False) as lines:
        try:
            yield from map(str.strip, lines)
        except UnicodeDecodeError:
            raise UserError("the queries are not UTF-8: save them in that encoding") from None
