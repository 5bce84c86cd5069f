"""Pair a task's dataclass with the protobuf message whose fields have the same names.

A field that holds a dataclass, and that the message lacks, has its own fields spread over the message. A message
with a single field may stand for that field's value, as `Term` does.
"""

from collections.abc import Callable
from dataclasses import Field, fields, is_dataclass
from enum import Enum
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.internal.enum_type_wrapper import EnumTypeWrapper

from smr_common.generated import expression_pb2
from smr_common.protocol.wire.envelopes import EnumCodec
from smr_common.protocol.wire.expressions import decode_expression, encode_expression

_Value = TypeVar("_Value")
_hints: Callable[[Any], dict[str, Any]] = cache(get_type_hints)


@cache
def _enum_codec(ours: type[Enum], theirs: Any) -> EnumCodec[Any]:
    return EnumCodec(ours, EnumTypeWrapper(theirs))


def _sent_fields(task: Any) -> list[Field[Any]]:
    return [field for field in fields(task) if field.metadata.get("sent", True)]


def encode_fields(value: Any, message: Any) -> None:
    message.SetInParent()
    for field in _sent_fields(value):
        own, descriptor = getattr(value, field.name), message.DESCRIPTOR.fields_by_name.get(field.name)
        if descriptor is None:
            encode_fields(own, message)
        elif own is not None:
            _encode_field(own, message, descriptor)


def _encode_field(value: Any, message: Any, descriptor: FieldDescriptor) -> None:
    slot = getattr(message, descriptor.name)
    if descriptor.message_type:
        for item in value if descriptor.is_repeated else [value]:
            _encode_message(item, slot.add() if descriptor.is_repeated else slot)
    elif descriptor.is_repeated:
        slot.extend(_encode_scalar(item, descriptor) for item in value)
    else:
        setattr(message, descriptor.name, _encode_scalar(value, descriptor))


def _encode_scalar(value: Any, descriptor: FieldDescriptor) -> Any:
    return _enum_codec(value.__class__, descriptor.enum_type).encode(value) if descriptor.enum_type else value


def _encode_message(value: Any, message: Any) -> None:
    if isinstance(message, expression_pb2.Expression):
        message.CopyFrom(encode_expression(value))
    elif is_dataclass(value):
        encode_fields(value, message)
    else:
        _encode_field(value, message, *message.DESCRIPTOR.fields)


def decode_fields(kind: type[_Value], message: Any) -> _Value:
    values = {}
    for field in _sent_fields(kind):
        hint, descriptor = _hints(kind)[field.name], message.DESCRIPTOR.fields_by_name.get(field.name)
        values[field.name] = decode_fields(hint, message) if descriptor is None else _decode(hint, message, descriptor)
    return kind(**values)


def _decode(hint: Any, message: Any, descriptor: FieldDescriptor) -> Any:
    slot = getattr(message, descriptor.name)
    if descriptor.is_repeated:
        return tuple(_decode_item(get_args(hint)[0], item, descriptor) for item in slot)
    if get_origin(hint) is UnionType and NoneType in get_args(hint):
        present = message.HasField(descriptor.name) if descriptor.has_presence else slot
        return _decode_item(get_args(hint)[0], slot, descriptor) if present else None
    return _decode_item(hint, slot, descriptor)


def _decode_item(hint: Any, item: Any, descriptor: FieldDescriptor) -> Any:
    if isinstance(item, expression_pb2.Expression):
        return decode_expression(item)
    if descriptor.message_type:
        return decode_fields(hint, item) if is_dataclass(hint) else _decode(hint, item, *item.DESCRIPTOR.fields)  # type: ignore[arg-type]
    return _enum_codec(hint, descriptor.enum_type).decode(item) if descriptor.enum_type else item
