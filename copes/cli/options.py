"""The options that several commands share."""

import click

_LISTS = ("--data", "--set")

set_option = click.option(
    "--set", "assignments", multiple=True, metavar="KEY=VALUE...", help="Override a key."
)
encoding_option = click.option(
    "--encoding", metavar="NAME", help="If not UTF-8, such as utf-16 or cp1252."
)


class ListsCommand(click.Command):
    """`--data` and `--set` take all the values that follow them, which click does not offer.

    Where the command's own argument is still to come, those are the ones with an equals sign.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spelt_out: list[str] = []
        for argument in args:
            option = spelt_out[-2] if len(spelt_out) > 1 else None
            may_be_ours = "=" in argument or not args[0].startswith("-")
            if option in _LISTS and may_be_ours and not argument.startswith("-"):
                spelt_out.append(option)
            spelt_out.append(argument)
        return super().parse_args(ctx, spelt_out)
