"""The ``comerc`` command. A subcommand's module is imported only when it runs."""

import atexit
import gc
import io
import os
import sys
from collections import Counter
from importlib import import_module

import click

from comerc.diagnostics import Reader
from comerc.errors import ComercError, ExitStatus, lacking, printable
from comerc.memory import reuse_freed_memory
from comerc.version import __version__

# Each subcommand's name and summary. The module ``comerc.cli.NAME`` defines it as ``command``.
COMMANDS = {
    "remap": "Carry your own dose through a deformation, with error bounds.",
    "accumulate": "Remap fractions, beams or phases to one target and add them.",
    "calibrate": "Make the bounds hold for a population of your own.",
    "inspect": "Show what a DICOM export holds, and the command to run on it.",
    "example": "Write a small synthetic DICOM case to try remap on.",
    "verify": "Check an archive's hashes, seals, schemas and decisions.",
    "reproduce": "Rebuild the analyses from the records and compare them.",
    "recompute": "Compute every case again from its seed and compare.",
    "case": "Compute one case again and explain its decision.",
    "report": "Check the archive and write the study as one HTML page.",
    "export": "Write the archive as a ZIP file for a public repository.",
}


def _drop_unwritable_output() -> None:
    """Discard output that cannot be written, or Python would retry at exit and return 120."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _refuse_repeats(command: click.Command, words: list[str], parent: click.Context) -> None:
    """Refuse a repeated option, of which Click would silently use only the last value."""
    context = click.Context(command, parent, command.name, resilient_parsing=True)
    *_, given = command.make_parser(context).parse_args(list(words))
    for option, times in Counter(given).items():
        takes_one = isinstance(option, click.Option) and not (option.multiple or option.is_flag)
        if takes_one and times > 1:
            flag = option.opts[0]
            message = f"{flag} is given {times} times, and takes one value. Give it once."
            if flag == "--dose":
                message += " To add doses, list them for 'comerc accumulate'."
            raise click.UsageError(message, context)


class _LazyGroup(click.Group):
    """Imports each subcommand on demand, and turns errors into a message and an exit status."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = import_module(f"comerc.cli.{cmd_name}").command
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, words = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            _refuse_repeats(command, words, ctx)
        return name, command, words

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> object:
        if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
            sys.stdout.reconfigure(errors="backslashreplace")  # a path may be in any encoding
        try:
            return super().invoke(ctx)
        except ComercError as error:
            message = error.diagnostic.worded(Reader.COMMAND_LINE)
            click.echo(printable(f"Error: {message}"), err=True)
            sys.exit(error.exit_status)
        except ModuleNotFoundError as error:
            click.echo(f"Error: {lacking(error)}", err=True)
            sys.exit(ExitStatus.BAD_INPUT)
        except BrokenPipeError:
            _drop_unwritable_output()
            sys.exit(141)  # as a shell reports it; Click's 1 would say that a check failed
        except OSError as error:
            _drop_unwritable_output()
            remedy = "Check the path, its permissions and the free space."
            cause = f"{error.filename or 'a file'}: {error.strerror or error}"
            click.echo(printable(f"Error: {cause}. {remedy}"), err=True)
            sys.exit(ExitStatus.BAD_INPUT)
        except (KeyboardInterrupt, click.Abort):
            click.echo("Interrupted.", err=True)
            sys.exit(130)
        except RuntimeError as error:
            # Click's own exits come here too, and importing this module would load NumPy for them.
            seeds = sys.modules.get("comerc_frozen.seeds")
            if seeds is None or not isinstance(error, seeds.SobolChangedError):
                raise
            click.echo(f"Error: {error}", err=True)
            sys.exit(ExitStatus.BAD_INPUT)


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="comerc")
def main() -> None:
    """Conservative dose remapping with error bounds, and the locked study behind it.

    Research software: not validated for clinical use.

    Exit status: 0 done, 1 a check failed, 2 bad input or could not check, 3 ABSTAIN.
    """
    # Importing Numba and ITK creates many lasting objects. Collecting garbage among them, during
    # the import or at exit, would only cost time.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    # Our matrices are small, so the threads of NumPy's BLAS would only spin beside our own.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    reuse_freed_memory()
