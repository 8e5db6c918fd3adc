"""`copes prove`."""

from pathlib import Path

import click

from copes.cli.lists import ListsCommand


@click.command("prove", cls=ListsCommand)
@click.option(
    "--out",
    type=click.Path(path_type=Path, dir_okay=False),
    default="copes-proof.md",
    show_default=True,
    metavar="PAGE",
    help="The page to write.",
)
@click.option("--set", "assignments", multiple=True, metavar="KEY=VALUE...", help="Override a key.")
def command(out: Path, assignments: tuple[str, ...]) -> None:
    """Try every part of training on this machine, and write a page about it.

    The exit status is 1 if a check fails.
    """
    from copes.config.loading import parse_overrides
    from copes.proof.suite import prove
    from copes.utils.signals import sigterm_as_interrupt

    with sigterm_as_interrupt():
        page = prove(parse_overrides(assignments), out)
    click.echo(f"{page.verdict()}; the page is {out}")
    raise click.exceptions.Exit(0 if page.has_passed else 1)
