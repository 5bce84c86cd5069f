"""Expressions on the wire."""

from smr_common.formula.tree import Call, Column, Expr, Function, Logical, Number, Text
from smr_common.generated import expression_pb2 as pb
from smr_common.limits import require_within
from smr_common.protocol.wire.envelopes import EnumCodec, rejected

_FUNCTION = EnumCodec(Function, pb.Function)


def encode_expression(expr: Expr) -> pb.Expression:
    return pb.Expression(nodes=_postfix(expr))


def _postfix(expr: Expr) -> list[pb.Node]:
    match expr:
        case Column(name):
            return [pb.Node(column=name)]
        case Number(value):
            return [pb.Node(number=value)]
        case Text(value):
            return [pb.Node(text=value)]
        case Logical(value):
            return [pb.Node(logical=value)]
    call = pb.Call(function=_FUNCTION.encode(expr.function), argument_names=expr.names)
    return [*(node for argument in expr.arguments for node in _postfix(argument)), pb.Node(call=call)]


def decode_expression(message: pb.Expression) -> Expr:
    stack: list[tuple[Expr, int]] = []  # Each with its depth.
    for node in message.nodes:
        kind = node.WhichOneof("value")
        if kind is None or len(node.call.argument_names) > len(stack):
            raise rejected("a malformed expression")
        if kind != "call":
            leaf = {"column": Column, "number": Number, "text": Text, "logical": Logical}[kind]
            stack.append((leaf(getattr(node, kind)), 1))
            continue
        names = tuple(node.call.argument_names)
        arguments = [stack.pop() for _ in names][::-1]
        depth = 1 + max((depth for _, depth in arguments), default=0)
        require_within("formula_depth", depth)
        function = _FUNCTION.decode(node.call.function)
        stack.append((Call(function, tuple(expr for expr, _ in arguments), names), depth))
    if len(stack) != 1:
        raise rejected("a malformed expression")
    return stack[0][0]
