"""Describes what programs may rely on, as plain data. The JSON files of ``release/`` describe each release so."""

import ast
import inspect

from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import torchmemq
from torchmemq.cli import main
from torchmemq.cli.composing import config_folder
from torchmemq.core.settings.base import flatten


def parameters(function):
    """Each one's name, its kind, and its default, which is None if it must be given."""
    return [
        [name, own.kind.name, None if own.default is own.empty else repr(own.default).partition(" at 0x")[0]]
        for name, own in inspect.signature(function).parameters.items()
    ]


def public_names():
    """By dotted name: the parameters of each function, class and method, and None for other attributes."""
    found = {}
    for name in torchmemq.__all__:
        thing = getattr(torchmemq, name)
        found[name] = None if name in ("InputError", "Config", "Named") else parameters(thing)
        for base in (base for base in getattr(thing, "__mro__", ()) if base.__module__.startswith("torchmemq")):
            for member in (*vars(base), *vars(base).get("__annotations__", ())):
                if not member.startswith(("_", "model_")):
                    value = getattr(thing, member, None)
                    found[f"{name}.{member}"] = (
                        parameters(value) if inspect.isroutine(value) and callable(value) else None
                    )
    return found


def abstract_methods():
    return {name: sorted(getattr(getattr(torchmemq, name), "__abstractmethods__", ())) for name in torchmemq.__all__}


def settings_of(option):
    """The settings that a command line may change once it has chosen ``group=option``."""
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        return sorted(flatten(OmegaConf.to_container(compose("config", [option]))))


def options():
    return sorted(f"{path.parent.name}={path.stem}" for path in config_folder().glob("*/*.yaml"))


def commands():
    (subcommands,) = main._parser()._subparsers._group_actions
    return {
        name: [flag for action in parser._actions for flag in action.option_strings or [action.dest]]
        for name, parser in subcommands.choices.items()
    }


def call_of(function):
    """Its arguments as words: ``=`` follows one with a default, and ``*`` precedes those that must be named."""
    return " ".join(
        "*" * (kind == "KEYWORD_ONLY") + name + "=" * (default is not None)
        for name, kind, default in parameters(function)
        if not kind.startswith("VAR")
    )


def defined_names(module):
    """The public functions, classes and constants that a module's own source defines."""
    names = []
    for node in ast.parse(inspect.getsource(module)).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.append(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            names += [
                part.id for part in ast.walk(node) if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store)
            ]
    return [name for name in dict.fromkeys(names) if not name.startswith("_") and hasattr(module, name)]


def members_of(kind):
    """The public attributes of a class, and its constructor, as far as this package gave them to it."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchmemq")]
    names = dict.fromkeys(name for base in ours for name in vars(base))
    return [name for name in names if name == "__init__" or not name.startswith(("_", "model_"))]
