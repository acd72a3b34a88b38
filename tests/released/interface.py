"""A description of the public interface, and what one description lacks of another.

Run this file to record the installed package's interface as released.
"""

import argparse
import inspect
import json
from pathlib import Path

import bcd
from bcd._command.flags import make_parser

RECORD = Path(__file__).with_name("interface.json")
REQUIRED = "required"


def _parameters(function):
    """For each parameter: its position, or None if it is given by keyword, and its default."""
    return {
        parameter.name: {
            "position": None if parameter.kind is parameter.KEYWORD_ONLY else position,
            "default": REQUIRED
            if parameter.default is parameter.empty
            else repr(parameter.default),
        }
        for position, parameter in enumerate(inspect.signature(function).parameters.values())
    }


def _names(module):
    for name in module.__all__:
        member, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(member):
            yield from _names(member)
        elif not inspect.isclass(member):
            yield path, _parameters(member)
        elif issubclass(member, Exception):
            yield from ((f"{path} is a {base.__name__}", {}) for base in member.__mro__)
        else:
            yield path, _parameters(member)
            yield from _members(member, path)


def _members(kind, path):
    for name, member in inspect.getmembers_static(kind):
        if name.startswith("_"):
            continue
        if isinstance(member, property):
            yield f"{path}.{name}", {}
        elif inspect.isfunction(member) and member.__module__.startswith("bcd"):
            yield f"{path}.{name}", _parameters(member)


def _commands(parser):
    arguments, positions = {}, 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from _commands(command)
            continue
        entry = {
            "position": None if action.option_strings else positions,
            "default": REQUIRED if action.required else repr(action.default),
            "values": action.nargs,
        }
        positions += not action.option_strings
        for name in action.option_strings or [action.dest]:
            arguments[name] = entry
            arguments |= {f"{name} {choice}": entry for choice in action.choices or ()}
    yield f"$ {parser.prog}", arguments


def describe():
    """Each public name and command, with its parameters or flags."""
    return dict([*_names(bcd), *_commands(make_parser())])


def breaks(released, current):
    """Each way in which a program written against `released` could fail on `current`."""
    for name, parameters in released.items():
        if name not in current:
            yield f"{name} is gone"
            continue
        for parameter, was in parameters.items():
            now = current[name].get(parameter)
            if now != was:
                yield f"{name}: {parameter} was {was}, and is {now or 'gone'}"
        for parameter, now in current[name].items():
            if parameter not in parameters and now["default"] == REQUIRED:
                yield f"{name}: the new {parameter} has no default"


if __name__ == "__main__":
    current = describe()
    if RECORD.exists() and (broken := list(breaks(json.loads(RECORD.read_text()), current))):
        raise SystemExit("\n".join(broken))
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in sorted(current.items()))
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
