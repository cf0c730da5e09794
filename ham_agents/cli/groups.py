"""Options in named groups. A group is a dataclass, and a command receives it as one typed object."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, get_type_hints

from typer.core import TyperCommand


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command, with each dataclass among its arguments shown to Typer as its fields."""
    hints, flat, groups = get_type_hints(command, include_extras=True), [], {}
    for name, argument in inspect.signature(command).parameters.items():
        if not dataclasses.is_dataclass(hints[name]):
            flat.append(argument.replace(annotation=hints[name], kind=argument.KEYWORD_ONLY))
            continue
        groups[name], own = hints[name], get_type_hints(hints[name], include_extras=True)
        for field in dataclasses.fields(hints[name]):
            own[field.name].__metadata__[0].rich_help_panel = hints[name].TITLE
            flat.append(
                inspect.Parameter(
                    field.name, argument.KEYWORD_ONLY, default=field.default, annotation=own[field.name]
                )
            )

    @functools.wraps(command)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(
                **{field.name: values.pop(field.name) for field in dataclasses.fields(group)}
            )
        command(**values)

    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {argument.name: argument.annotation for argument in flat}
    del run.__wrapped__
    return run


class GroupedHelp(TyperCommand):
    """Plain help, with a heading over each group."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for option in self.get_params(ctx):
            if record := option.get_help_record(ctx):
                sections.setdefault(getattr(option, "rich_help_panel", None) or "Options", []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)
