"""What the schema allows, for converting, suggesting and documenting keys."""

from collections.abc import Iterable, Iterator
from difflib import get_close_matches

from msgspec import inspect


def choices(schema: inspect.Type) -> list[inspect.Type]:
    """The bare types that a value may have."""
    if isinstance(schema, inspect.Metadata):
        return choices(schema.type)
    if isinstance(schema, inspect.UnionType):
        return [each for member in schema.types for each in choices(member)]
    return [schema]


def key_types(schema: inspect.Type, key: str) -> list[inspect.Type]:
    """The bare types under one key or list position."""
    match schema:
        case inspect.StructType():
            return [each for field in schema.fields if field.encode_name == key for each in choices(field.type)]
        case inspect.DictType():
            return choices(schema.value_type)
        case inspect.VarTupleType():
            return choices(schema.item_type)
        case inspect.TupleType():
            return [each for item in schema.item_types for each in choices(item)]
    return []


def key_names(struct: inspect.StructType) -> list[str]:
    return ([struct.tag_field] if struct.tag_field else []) + [field.encode_name for field in struct.fields]


def dotted_keys(schema: inspect.Type, prefix: str = "") -> Iterator[str]:
    """Every key, with NAME for a name that the user chooses and N for a list position. Some come more than once."""
    for each in choices(schema):
        if isinstance(each, inspect.StructType):
            yield from (prefix + name for name in key_names(each))
            for field in each.fields:
                yield from dotted_keys(field.type, f"{prefix}{field.encode_name}.")
        elif isinstance(each, inspect.DictType):
            yield from dotted_keys(each.value_type, f"{prefix}NAME.")
        elif isinstance(each, inspect.VarTupleType):
            yield from dotted_keys(each.item_type, f"{prefix}N.")


def respelled(word: str, names: Iterable[str]) -> str | None:
    """The name that differs at most in letter case, or in hyphens or spaces for underscores."""
    same = [name for name in names if _folded(name) == _folded(word)]
    return word if word in same else next(iter(same), None)


def own_key(key: str, types: list[inspect.Type]) -> str:
    """As the schema spells it. A name that the user chooses stays as it is."""
    names = (name for each in types if isinstance(each, inspect.StructType) for name in key_names(each))
    return respelled(key, names) or key


def _folded(word: str) -> str:
    return word.lower().replace("-", "_").replace(" ", "_")


def nearest(word: str, names: Iterable[str], likeness: float = 0.6) -> str | None:
    """The name that was probably meant: a near spelling, or a longer one such as the same with its unit."""
    names, word = list(names), word.lower().replace("-", "_")
    longer = [name for name in names if len(word) > 2 and (name.startswith(word) or word in name.split("_"))]
    return next(iter(get_close_matches(word, longer, 1, 0) or get_close_matches(word, names, 1, likeness)), None)


def suggest_key(unknown: str, valid: list[str], schema: inspect.Type) -> str:
    """What to write instead of an unknown key: a near one of its section, or the same one in its right section."""
    homes: dict[str, list[str]] = {}
    for dotted in dict.fromkeys(dotted_keys(schema)):
        homes.setdefault(dotted.rpartition(".")[2], []).append(dotted)
    if unknown in homes.get(unknown.rpartition(".")[2], ()) and "." in unknown:
        return "dots are for --set; in a file, put each name on its own indented line"
    near = nearest(unknown, valid)
    far = unknown if near else nearest(unknown, homes, likeness=0.8)  # among all keys, some are alike by chance
    meant = [f"'{near}'"] if near else []
    meant += [dotted if "." in dotted else f"'{dotted}' at the top level" for dotted in homes.get(far or "", ())]
    if meant:
        return f"did you mean {' or '.join(meant)}?"
    return f"the keys there are {', '.join(dict.fromkeys(valid))}"
