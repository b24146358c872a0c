"""Compiling one iteration of an unrolled loop, and reusing it for those like it.

The time to compile grows with the length of a graph, and most of a detector's graph is
one iteration over and over. So the graph is cut where iterations end, and pieces that do
the same operations share their code. That takes nothing from the detector's author.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch.fx import GraphModule, Node
from torch.fx.node import map_arg
from torch.fx.passes.split_module import split_module

Function = Callable[..., Any]
Backend = Callable[[GraphModule, Sequence[Any]], Function]


def reusing_repeats(
    marker: Function,
    compile_whole: Backend,
    compile_piece: Callable[[Function, bool], Function],
) -> Backend:
    """Return a backend for torch.compile that compiles each repeated piece only once.

    Args:
        marker: The function whose calls in a graph say where to cut.
        compile_whole: The backend for a graph in which nothing repeats.
        compile_piece: Compiles a piece, given whether its shapes may vary.
    """

    def backend(module: GraphModule, inputs: Sequence[Any]) -> Function:
        pieces = _joined_unless_repeated(_cut_at(marker, module))
        if len(pieces) <= 1:
            return compile_whole(module, inputs)

        piece_of = {node: index for index, nodes in enumerate(pieces) for node in nodes}
        caller = split_module(module, module, lambda node: piece_of[node], keep_original_order=True)
        is_dynamic = any(isinstance(one, torch.SymInt) for one in inputs)
        code: dict[Hashable, Function] = {}
        for name, piece in list(caller.named_children()):
            operations = _operations(list(piece.graph.nodes))  # type: ignore[union-attr,arg-type]
            if operations not in code:
                code[operations] = compile_piece(piece, is_dynamic)
            delattr(caller, name)
            setattr(caller, name, code[operations])
        return caller.forward

    return backend


def _cut_at(marker: Function, module: GraphModule) -> list[list[Node]]:
    """Take the marker's calls out of a graph, and return the stretches between them."""
    stretches: list[list[Node]] = [[]]
    for node in list(module.graph.nodes):
        if node.target is marker:
            module.graph.erase_node(node)
            stretches.append([])
        elif node.op not in ("placeholder", "output"):
            stretches[-1].append(node)
    module.recompile()
    return [nodes for nodes in stretches if nodes]


def _joined_unless_repeated(stretches: list[list[Node]]) -> list[list[Node]]:
    """Join neighbours that occur only once, since longer graphs make faster code."""
    operations = [_operations(nodes) for nodes in stretches]
    occurrences = Counter(operations)
    pieces = []
    for is_repeated, run in itertools.groupby(
        zip(stretches, operations, strict=True),
        key=lambda stretch: occurrences[stretch[1]] > 1,
    ):
        neighbours = [nodes for nodes, _ in run]
        if is_repeated:
            pieces += neighbours
        else:
            pieces.append(list(itertools.chain(*neighbours)))
    return pieces


def _operations(nodes: list[Node]) -> Hashable:
    """Return a value that is equal for stretches that differ only in their data."""
    names = {node: f"step {place}" for place, node in enumerate(nodes)}
    inside = set(nodes)

    def described(node: Node) -> tuple[str, Any]:
        name = names.setdefault(node, f"input {len(names)}")
        # Code is made for one shape, so a tensor that grows ends the repetition.
        shape = getattr(node.meta.get("example_value"), "shape", None)
        return name, shape

    operations = []
    for node in nodes:
        target = None if node.op == "placeholder" else node.target
        arguments = repr(map_arg((node.args, node.kwargs), described))
        is_result = not inside.issuperset(node.users)
        operations.append((node.op, target, arguments, is_result))
    return tuple(operations)
