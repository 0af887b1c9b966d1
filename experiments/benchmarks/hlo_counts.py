"""What a program that XLA has compiled for a GPU asks of the card, read from its optimised HLO."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_HEADER = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = .*? ([a-z-]+)\((.*)$")
_THUNK = re.compile(r"^( *)(\d+): (\w+)", re.M)
# Instructions that only name memory, and launch nothing.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_LONG = 100  # the rounds from which a loop of known length is one over steps


class Instruction(NamedTuple):
    name: str
    opcode: str
    rest: str  # its operands and attributes

    def called(self, *roles: str) -> list[str]:
        """The computations that attributes such as `body` name."""
        found = re.findall(rf"\b(?:{'|'.join(roles)})=(\{{.*?\}}|\S+)", self.rest)
        return re.findall(r"%([\w.-]+)", " ".join(found))

    @property
    def branches(self) -> list[str]:
        return self.called("branch_computations", "true_computation", "false_computation")

    @property
    def rounds(self) -> int | None:
        """The length of a loop, if the compiler knows it. The host then need not wait to count."""
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.rest)
        return int(found[1]) if found else None

    @property
    def is_over_steps(self) -> bool:
        return self.opcode == "while" and (self.rounds is None or self.rounds >= _LONG)


class Program:
    """An optimised HLO module, from `compiled.as_text()`."""

    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[Instruction]] = {}
        current: list[Instruction] = []
        for line in text.splitlines():
            if header := _HEADER.match(line):
                current = self.computations[header[2]] = []
                if header[1]:
                    self.entry = header[2]
            elif found := _INSTRUCTION.match(line):
                current.append(Instruction(*found.groups()))

    def count_kernels(self, computation: str) -> int:
        """The kernels, copies and library calls of a computation, without its loops over steps.

        A shorter loop counts with all its rounds, and a branch by its cheapest side.
        """
        total = 0
        for each in self.computations[computation]:
            if each.opcode == "while":
                rounds = 0 if each.is_over_steps else each.rounds or 0
                total += rounds * self.count_kernels(*each.called("body"))
            elif each.opcode == "conditional":
                total += min(map(self.count_kernels, each.branches))
            elif each.opcode not in _FREE and not each.opcode.endswith("-done"):
                total += 1
        return total

    def describe_steps(self, computation: str | None = None) -> str:
        """The kernels in a round of each loop over steps, with those of inner loops in brackets."""
        parts = []
        for each in self.computations[computation or self.entry]:
            if each.opcode != "while":
                continue
            inner = self.describe_steps(*each.called("body"))
            if each.is_over_steps:
                roles = ("body",) if each.rounds else ("body", "condition")
                own = sum(map(self.count_kernels, each.called(*roles)))
                inner = f"{own} ({inner})" if inner else str(own)
            parts += [inner] if inner else []
        return ", ".join(parts)

    def waiting_loops(self, dump: Path | None = None) -> set[str]:
        """The loops whose every round waits for the host to read their condition.

        Given the folder of XLA's dump, it leaves out those that XLA has put in a CUDA graph.
        """
        everything = (each for body in self.computations.values() for each in body)
        unknown = {each.name for each in everything if each.opcode == "while" and not each.rounds}
        return unknown if dump is None else unknown - set(_in_graphs(dump))


def _in_graphs(dump: Path) -> Iterator[str]:
    """The names of the instructions that lie within a command buffer, which is a CUDA graph."""
    for file in dump.glob("*.thunk_sequence_after_thunk_passes.txt"):
        metadata = next(dump.glob("*.thunk_metadata.txt")).read_text()
        pairs = re.findall(r'profile_annotation: "(.*)"\s+thunk_id: (\d+)', metadata)
        names = {int(number): name for name, number in pairs}
        graph = None  # the indent of the command buffer that is open
        for indent, number, kind in _THUNK.findall(file.read_text()):
            if graph is not None and len(indent) > graph:
                yield names.get(int(number), "")
            else:
                graph = len(indent) if kind == "kCommandBuffer" else None
