"""Strategies that follow the types of the messages, so a new message or field needs no entry."""

from typing import get_args

from hypothesis import strategies as st
from msgspec import inspect

from sppda.wire import bodies
from sppda.wire.fields import Tagged
from sppda.wire.messages import Message

MESSAGES = get_args(Message)
BODIES = [kind for kind in Tagged.__subclasses__() if kind.__module__ == bodies.__name__]


def instances(kind):
    return _of(inspect.type_info(kind))


def _of(info):
    match info:
        case inspect.NoneType():
            return st.none()
        case inspect.BoolType():
            return st.booleans()
        case inspect.FloatType():
            return st.floats(allow_nan=False)
        case inspect.IntType(ge=least, le=most, lt=above):
            most = above - 1 if above is not None else 2**64 - 1 if most is None else most
            return st.integers(-(2**63) if least is None else least, most)
        case inspect.StrType(pattern=str(pattern)):
            return st.from_regex(pattern)
        case inspect.StrType():
            return st.text(**_sizes(info, 20))
        case inspect.BytesType():
            return st.binary(**_sizes(info, 50))
        case inspect.LiteralType(values=values):
            return st.sampled_from(values)
        case inspect.UnionType(types=types):
            return st.one_of(*map(_of, types))
        case inspect.ListType(item_type=item):
            return st.lists(_of(item), **_sizes(info, 3))
        case inspect.TupleType(item_types=items):
            return st.tuples(*map(_of, items))
        case inspect.DictType(key_type=key, value_type=value):
            return st.dictionaries(_of(key), _of(value), **_sizes(info, 3))
        case inspect.StructType() | inspect.NamedTupleType():
            fields = st.tuples(*(_of(field.type) for field in info.fields))
            return fields.map(lambda values: info.cls(*values))
    raise NotImplementedError(f"add a strategy for {info}")


def _sizes(info, usual):
    least = info.min_length or 0
    return {"min_size": least, "max_size": max(least, min(usual, info.max_length or usual))}
