"""The ``rebk`` command."""

import signal
import sys
import warnings
from collections.abc import Sequence

import click

from rebk_dask import host
from rebk_dask.cli.configs import run_configs
from rebk_dask.cli.demo import demo
from rebk_dask.cli.regress import regress
from rebk_dask.cli.regularize import regularize
from rebk_dask.cli.repeats import Commands
from rebk_dask.cli.runs import attach, runs
from rebk_dask.cli.solve import solve
from rebk_dask.cli.stores import info, prepare
from rebk_dask.errors import InputError
from rebk_dask.result.text import as_one_line
from rebk_dask.storage.scratch import remove_abandoned_scratch
from rebk_dask.version import __version__

BAD_INPUT, INTERRUPTED = 2, 130


@click.group(
    cls=Commands,
    commands=[solve, regularize, runs, attach, regress, prepare, info, demo, run_configs],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="rebk")
def rebk() -> None:
    """Minimum-norm least squares for matrices larger than memory.

    Exit status: 0 converged, 1 stopped short (the result is still written), 2 bad input.
    """
    remove_abandoned_scratch()


def run(arguments: Sequence[str] | None = None) -> int:
    try:
        return int(rebk.main(arguments, "rebk", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message(), err=True)
        return BAD_INPUT
    except click.ClickException as error:
        message = error.format_message()
    except (InputError, OSError) as error:
        message = str(error)
    except click.Abort:
        click.echo("rebk: interrupted", err=True)
        return INTERRUPTED
    click.echo(f"rebk: {as_one_line(message)}", err=True)
    return BAD_INPUT


def _warning_line(message: Warning | str, *place: object, **details: object) -> str:
    return f"rebk: warning: {as_one_line(str(message))}\n"


def main() -> None:
    # As an exception, so that scratch data and clusters are cleaned up.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    warnings.formatwarning = _warning_line
    host.write_any_text()
    sys.exit(run())
