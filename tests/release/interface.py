"""The public interface as plain data, so that a later release can be compared with an earlier one."""

import inspect
import pkgutil


def parameters(function):
    """Each parameter's name, its kind and, if it has one, its default."""
    return [
        [name, each.kind.name, *([] if each.default is each.empty else [repr(each.default)])]
        for name, each in inspect.signature(function).parameters.items()
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def broken_calls(path, released):
    """The released parameters of the function at `path` that a call can no longer rely on."""
    today = parameters(pkgutil.resolve_name(path))
    by_name = {name: default for name, _, *default in today}
    broken = []
    for place, (name, kind, *default) in enumerate(released):
        moved = kind != "KEYWORD_ONLY" and [each[:2] for each in today[place : place + 1]] != [[name, kind]]
        if name not in by_name or moved or (default and by_name[name] != default):
            broken.append(f"{path}: {name}")
    known = {name for name, *_ in released}
    return broken + [f"{path}: {name}" for name in by_name if name not in known and not by_name[name]]
