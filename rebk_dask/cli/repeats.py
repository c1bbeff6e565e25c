"""Refusing a flag that is given twice, of which click would silently keep the last."""

from copy import copy
from typing import Any

import click


def _refuse_repeats(command: click.Command, context: click.Context, arguments: list[str]) -> None:
    """The same value twice loses nothing."""
    singles = [it for it in command.params if isinstance(it, click.Option) and not it.multiple]
    parameters: list[Any] = list(map(copy, command.get_params(context)))
    for option in (it for it in parameters if isinstance(it, click.Option)):
        option.multiple = True
    counting = click.Command(command.name, params=parameters, add_help_option=False)
    values = counting.make_parser(context).parse_args(list(arguments))[0]
    for option in singles:
        if len(set(values.get(option.name or "", ()))) > 1:
            flag = "/".join([max(option.opts, key=len), *option.secondary_opts])
            raise click.UsageError(f"{flag} takes one value, but was given several. Give it once.")


class Commands(click.Group):
    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name, command, arguments = super().resolve_command(ctx, args)
        if command is not None and not {"-h", "--help"} & set(arguments):
            _refuse_repeats(command, click.Context(command, ctx, name), arguments)
        return name, command, arguments
