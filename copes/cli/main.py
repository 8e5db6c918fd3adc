"""The command group, and the one place where errors become exit statuses."""

import logging
import os
import sys
import traceback

import click

from copes import __version__
from copes.cli.data import data_command
from copes.cli.doctor import doctor_command, plan_command, prove_command
from copes.cli.eval import eval_command, grade_command, report_command
from copes.cli.search import index_command, search_command
from copes.cli.train import export_command, play_command, train_command
from copes.errors import CopesError, UserError, first_line
from copes.redaction import scrubbed
from copes.utils.concurrency import Terminated

COMMANDS = {
    "train": train_command,
    "play": play_command,
    "export": export_command,
    "eval": eval_command,
    "report": report_command,
    "data": data_command,
    "grade": grade_command,
    "index": index_command,
    "search": search_command,
    "plan": plan_command,
    "doctor": doctor_command,
    "prove": prove_command,
}

log = logging.getLogger(__name__)


class _OrderedGroup(click.Group):
    """Lists the commands in the order in which people use them, and not by the alphabet."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_OrderedGroup, commands=COMMANDS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__, prog_name="copes")
def group() -> None:
    """Post-train tool-using LLM agents by evolution strategies."""


def _fail(message: str, status: int) -> int:
    click.echo(f"error: {' '.join(scrubbed(message).split())}", err=True)
    return status


def main(arguments: list[str] | None = None) -> int:
    from copes.utils.progress import log_to_stderr

    log_to_stderr()
    try:
        status = group.main(arguments, prog_name="copes", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.ClickException as error:
        return _fail(error.format_message(), 2)
    except UserError as error:
        log.debug("traceback", exc_info=True)
        return _fail(str(error), 2)
    except CopesError as error:
        if error.__cause__ is not None:
            click.echo(scrubbed("".join(traceback.format_exception(error.__cause__))), err=True)
        click.echo(f"error: {error}", err=True)
        return 1
    except (click.Abort, KeyboardInterrupt) as error:
        was_terminated = Terminated in (type(error), type(error.__cause__))
        return _fail("terminated", 143) if was_terminated else _fail("interrupted", 130)
    except BrokenPipeError:
        # Otherwise the interpreter's last flush complains about the same pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        return _fail(str(error), 2)
    except ImportError as error:
        log.debug("traceback", exc_info=True)
        cause = first_line(error.__cause__ or error)  # transformers wraps what went wrong.
        return _fail(f"a library does not import ({cause}): run copes doctor", 2)
    return status if isinstance(status, int) else 0
