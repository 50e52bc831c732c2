"""YAML as people write it: named anchors, merges, blocks, and short lists on one line."""

from typing import Any

import yaml

_MERGE = "<<"


class Shared(dict[str, Any]):
    """A mapping that is written once, under an anchor of this name."""

    def __init__(self, name: str, content: dict[str, Any]) -> None:
        super().__init__(content)
        self.name = name


def merging(*shared: Shared) -> dict[str, Any]:
    """The start of a mapping that takes over the keys of these."""
    return {_MERGE: shared[0] if len(shared) == 1 else list(shared)}


def dump(document: dict[str, Any]) -> str:
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, width=1 << 20)


class _Dumper(yaml.SafeDumper):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._names: dict[yaml.Node, str] = {}

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, False)

    def ignore_aliases(self, data: object) -> bool:
        return not isinstance(data, Shared)

    def generate_anchor(self, node: yaml.Node) -> str:
        return self._names[node]

    def shared(self, data: Shared) -> yaml.Node:
        node = self.represent_dict(data)
        self._names[node] = data.name
        return node

    def text(self, data: str) -> yaml.Node:
        tag = f"tag:yaml.org,2002:{'merge' if data == _MERGE else 'str'}"
        return self.represent_scalar(tag, data, "|" if "\n" in data else None)

    def sequence(self, data: list[Any]) -> yaml.Node:
        short = all(isinstance(one, Shared) or "\n" not in str(one) for one in data)
        short &= sum(len(getattr(one, "name", str(one))) for one in data) < 60
        return self.represent_sequence("tag:yaml.org,2002:seq", data, short)


_Dumper.add_representer(Shared, _Dumper.shared)
_Dumper.add_representer(str, _Dumper.text)
_Dumper.add_representer(list, _Dumper.sequence)
