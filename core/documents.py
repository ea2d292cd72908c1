"""YAML as people save it, with the line of every value."""

import codecs
import re
from dataclasses import dataclass, field
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import yaml

from mrdnode.core.errors import ChainError, unknown

Location = tuple[str | int, ...]

_MOST_VALUES = 100_000
_MOST_DEPTH = 32
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_NO_CHARACTER = re.compile(r"[\0\ud800-\udfff]")
# Web pages and word processors put no-break spaces where YAML needs plain ones.
_PASTED_SPACE = re.compile(r"(?:^|(?<=[-:,]))[ \xa0]++", re.MULTILINE)
_INTEGER = re.compile(r"[-+]?\d{1,30}")
_REAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


@dataclass
class Document:
    name: str
    value: Any = None
    lines: dict[Location, int] = field(default_factory=dict)

    def where(self, location: Location) -> str:
        """`file:line` of the value at `location`, or of the nearest one around it."""
        while location and location not in self.lines:
            location = location[:-1]
        return f"{self.name}:{self.lines.get(location, 1)}"

    def error(self, location: Location, problem: str) -> ChainError:
        return ChainError(f"{self.where(location)}: {problem}")


def read_document(file: Traversable, name: str | None = None) -> Document:
    name = name or str(file)
    try:
        return parse_document(decode(file.read_bytes(), name), name)
    except OSError as error:
        raise ChainError(f"cannot read {name}: {error.strerror}") from error


def encoding_of(raw: bytes | bytearray) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in raw[:2] and any(raw[2:4]):
        return "utf-16-le" if raw[0] else "utf-16-be"
    return "utf-8-sig"


def decode(raw: bytes, name: str) -> str:
    try:
        return raw.decode(encoding_of(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ChainError(f"{name}:{line}: this is not UTF-8 text; save the file as UTF-8") from error


def parse_document(text: str, name: str) -> Document:
    document = Document(name)
    try:
        root = yaml.compose(_PASTED_SPACE.sub(lambda found: " " * len(found[0]), text), yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        problem = "a tab; YAML needs spaces" if r"'\t'" in str(error.problem) else error.problem
        problem = "a ``` fence of Markdown; delete its lines" if "'`'" in str(problem) else problem
        raise ChainError(f"{name}:{line}: not valid YAML: {problem}") from error
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ChainError(f"{name}:{line}: not valid YAML: a control character") from error
    except (ValueError, OverflowError) as error:
        raise ChainError(
            f"{name}: not valid YAML: a backslash in double quotes starts no character; use single quotes"
        ) from error
    except RecursionError as error:
        raise ChainError(f"{name}: nested too deeply") from error
    document.value = None if root is None else _build(root, (), document)
    return document


def _build(node: yaml.Node, location: Location, document: Document) -> Any:
    document.lines.setdefault(location, node.start_mark.line + 1)
    if len(document.lines) > _MOST_VALUES or len(location) > _MOST_DEPTH:
        raise document.error((), "too large or nested too deeply, once its aliases are expanded")
    if isinstance(node, yaml.ScalarNode):
        if _NO_CHARACTER.search(node.value):
            raise document.error(location, "a backslash in double quotes gives no character; use single quotes")
        return _scalar(node.value) if node.style is None else node.value
    if isinstance(node, yaml.SequenceNode):
        return [_build(item, (*location, index), document) for index, item in enumerate(node.value)]
    mapping = {}
    for key_node, value_node in node.value:
        if not isinstance(key_node, yaml.ScalarNode):
            raise document.error(location, "a key must be a plain name")
        key = key_node.value
        document.lines[*location, key] = key_node.start_mark.line + 1
        if key in mapping:
            raise document.error((*location, key), f"'{key}' is given twice")
        if key.isdigit() and value_node.value == "":
            raise document.error((*location, key), f"',{key}' looks like a decimal comma; write a point")
        mapping[key] = _build(value_node, (*location, key), document)
    return mapping


def _scalar(text: str) -> Any:
    """As YAML 1.2 has it, unlike PyYAML: `1e-3` is a number, `010` is ten and `off` is a word."""
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _REAL.fullmatch(text) else _WORDS.get(text.lower(), text)


def as_yaml(document: Any) -> str:
    return yaml.safe_dump(document, sort_keys=False, default_flow_style=None, width=110).rstrip()


def parse_setting(setting: str) -> tuple[str, Any]:
    """Split `KEY=VALUE`, reading the value as YAML."""
    key, equals, value = setting.partition("=")
    if not equals:
        raise ChainError(f"--set {setting}: write KEY=VALUE")
    return key.strip(), parse_document(value, f"--set {setting}").value


@dataclass(frozen=True)
class Library:
    """The YAML files of one kind that ship in a package."""

    kind: str
    package: str
    unlisted: str | None = None  # a subfolder, whose files can be named too

    def names(self) -> list[str]:
        return _yaml_names(files(self.package))

    def __contains__(self, name: str) -> bool:
        return self._folder_of(name) is not None

    def stock(self, name: str) -> Document:
        if (folder := self._folder_of(name)) is None:
            raise ChainError(unknown(self.kind, name, self.names(), also=_yaml_names(self._folders()[-1])))
        return read_document(folder / f"{name}.yaml", f"{name}.yaml")

    def _folders(self) -> list[Traversable]:
        return [files(self.package), *([files(self.package) / self.unlisted] if self.unlisted else [])]

    def _folder_of(self, name: str) -> Traversable | None:
        return next((folder for folder in self._folders() if name in _yaml_names(folder)), None)

    def file(self, name: str, folder: Path | None) -> Path | None:
        """The user's file that `name` refers to, if any. Without a `folder`, only stock names count."""
        if folder is None or name in self:
            return None
        path = folder / name
        return path if path.is_file() or path.suffix.lower() in (".yaml", ".yml") else None

    def open(self, name: str, folder: Path | None) -> Document:
        path = self.file(name, folder)
        return read_document(path) if path else self.stock(name)


def _yaml_names(folder: Traversable) -> list[str]:
    return sorted(entry.name.removesuffix(".yaml") for entry in folder.iterdir() if entry.name.endswith(".yaml"))
